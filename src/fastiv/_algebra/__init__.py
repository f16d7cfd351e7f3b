"""Linear algebra over the rows: storage, rank, the triangular factor and projections."""
