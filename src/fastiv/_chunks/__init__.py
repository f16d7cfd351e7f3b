"""Data larger than memory: the same sums, taken over one chunk of rows at a time."""
