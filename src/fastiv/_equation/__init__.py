"""A space with variables [X, y], in the standard form that fits use. Start at `equation`."""
