"""The controls, widened by the directions that single clusters fit by themselves."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.space.absorbing import partialled
from fastiv._algebra.space.block import Block
from fastiv._algebra.space.dense_projection import DenseProjection
from fastiv._algebra.space.triangle import find_triangle
from fastiv._algebra.storage.joining import dense_matrix
from fastiv._algebra.storage.sparse_products import scaled_rows
from fastiv._types import Indices, Sparse

_ERROR = 1e-5  # what may be left of a control that the directions span; they are eigenvectors


def controls_with(directions: Sparse, block: Block, controls: Indices) -> DenseProjection:
    """The projection on a block's effects and controls, and on these weighted columns."""
    size, root = len(block.variables), block.root_weights
    dense, own = block.columns.select(controls).dense_and_sparse()
    plain = Block(dense, np.empty((size, 0), order="F"), block.weights)
    if dense.shape[1]:  # orthonormal beyond the sparse controls, so that one tolerance suits all
        if block.effects or own.shape[1]:
            plain = replace(
                partialled(plain, SparseSpan(block.effects, own, block.weights)), lost=None
            )
        triangle, _ = find_triangle(plain, size, intercept=False)
        values = triangle.recoding(plain).times(triangle.inverse)
        plain = replace(plain, columns=dense_matrix(values), recoded=None)
    unweighted = scaled_rows(directions, None if root is None else 1 / root)
    span = SparseSpan(block.effects, sparse.hstack([own, unweighted], format="csr"), block.weights)
    residuals, width = partialled(plain, span), plain.columns.shape[1]
    triangle, _ = find_triangle(residuals, size, False, np.full(width, _ERROR))
    return DenseProjection(residuals, triangle, width)
