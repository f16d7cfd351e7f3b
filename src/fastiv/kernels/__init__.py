"""Private Numba kernels: arrays in; arrays and status codes out."""

__all__: list[str] = []
