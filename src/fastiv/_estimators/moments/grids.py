"""The grids from which a global search over directions starts."""

import functools

import numpy as np
from scipy import special

from fastiv._types import Array, Indices

Grid = tuple[Array, Indices]  # unit vectors, and the nearest neighbours of each

ANGLES = 32


@functools.lru_cache(maxsize=16)
def scatter(dimension: int, count: int) -> Array:
    """Unit vectors of which any leading part is spread evenly over the half sphere."""
    # An additive recurrence with irrational steps fills the cube evenly, without a seed.
    steps = (2 ** (1 / (dimension + 0.5))) ** -np.arange(1.0, dimension + 1)
    points = special.ndtri((0.5 + np.outer(np.arange(1, count + 1), steps)) % 1)
    return points / np.copysign(np.linalg.norm(points, axis=1), points[:, -1])[:, None]


@functools.cache
def cover(dimension: int) -> Grid:
    """Unit vectors spread evenly over the half sphere, with the nearest neighbours of each."""
    if dimension == 2:
        angles = np.pi * (np.arange(ANGLES) + 0.5) / ANGLES
        points = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        points = scatter(dimension, min(ANGLES * 8 ** (dimension - 2), 1024))
    near = min(4 * dimension - 6, 12)
    distances = -np.abs(points @ points.T) + 2 * np.eye(len(points))
    return points, np.argpartition(distances, near, axis=1)[:, :near].copy()
