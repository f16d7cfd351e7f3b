"""Taking fixed effects, or any sparse span, out of a block before its columns are factorised."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._algebra.solvers.effects import Effects
from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.space.block import Block
from fastiv._algebra.storage import matrix as storage
from fastiv._algebra.storage.demeaned import DemeanedMatrix
from fastiv._algebra.storage.joining import dense_matrix
from fastiv._algebra.storage.matrix import Matrix
from fastiv._algebra.storage.sparse import MixedMatrix, SparseMatrix
from fastiv._algebra.storage.sparse_products import scaled_rows
from fastiv._algebra.storage.tiled import TiledMatrix
from fastiv._types import Array

RESIDUAL_COST = 300  # of one entry of a dense residual, in operations of a dense factorisation


def absorb(block: Block) -> Block:
    """The block with its effects taken out.

    That makes its sparse columns dense. Where it costs less, only the largest factor is taken out,
    which keeps them sparse, and the dummies of the others become hidden leading columns.
    """
    largest, *others = sorted(block.effects, key=lambda groups: -groups.count)
    (size, width), hidden = block.columns.shape, sum(groups.count - 1 for groups in others)
    is_small = size * (hidden + width) <= storage.SMALL
    residuals = RESIDUAL_COST * size * (width - len(block.columns.dense_columns))
    if hidden**3 >= residuals and not (is_small and hidden):
        return partialled(block, Effects(block.effects, block.weights))

    effect = Effects([largest], block.weights)
    leading = [groups.dummies()[:, 1:] for groups in others]
    if is_small:
        values = np.hstack([*(each.toarray() for each in leading), block.columns[:]])
        return replace(
            partialled(replace(block, columns=dense_matrix(values)), effect), hidden=hidden
        )

    dense, own = block.columns.dense_and_sparse()
    stacked = sparse.hstack([*leading, own], format="csr")
    means = scaled_rows(largest.summing(block.weights).tocsr() @ stacked, 1 / effect.mass)
    columns: Matrix = DemeanedMatrix(stacked, largest, means)

    absorbed = partialled(replace(block, columns=dense), effect)
    is_dense = np.isin(np.arange(hidden + width), hidden + block.columns.dense_columns)
    lost = np.empty(hidden + width + block.variable_count)
    is_partialled = np.append(is_dense, np.ones(block.variable_count, dtype=bool))
    lost[is_partialled], lost[~is_partialled] = absorbed.lost, effect.mass @ means.power(2)
    if is_dense.any():
        assert isinstance(columns, SparseMatrix)
        columns = MixedMatrix(TiledMatrix([absorbed.columns.plain()]), columns, is_dense)
    return replace(absorbed, columns=columns, hidden=hidden, lost=lost)


def partialled(block: Block, span: SparseSpan) -> Block:
    """The block with a span partialled out of a dense copy of its columns and variables."""
    size, width = block.columns.shape
    _machine.require_memory(
        2.0 * size * width,
        f"Taking the absorbed effects out of {width:,} columns",
        "Absorb the dummies among the controls too.",
    )
    values = np.empty((size, width + block.variable_count), order="F")
    block.columns.copy_to(values[:, :width])
    values[:, width:] = block.variables
    lost = span.partial_out(values)
    return replace(
        block,
        columns=dense_matrix(values[:, :width]),
        variables=values[:, width:],
        recoded=None,
        span=span,
        lost=lost,
        original=block.variables,
    )


def with_variables(block: Block, variables: Array) -> Block:
    """The block with other variables, from which its span is taken out too."""
    if block.span is None:
        return replace(block, variables=variables)
    assert block.lost is not None
    residuals = variables.copy(order="F")
    lost = np.append(block.lost[: block.columns.shape[1]], block.span.partial_out(residuals))
    return replace(block, variables=residuals, original=variables, lost=lost)
