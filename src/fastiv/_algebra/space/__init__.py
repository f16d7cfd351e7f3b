"""The span of a model's controls, instruments and effects. Start at `space`."""
