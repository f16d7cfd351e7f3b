"""Taking fixed effects, or any sparse span, out of a block before its columns are factorised."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._algebra.solvers.effects import EffectEquations
from fastiv._algebra.solvers.normal_equations import NormalEquations
from fastiv._algebra.solvers.span_rows import SpanRows
from fastiv._algebra.solvers.sparse_span import SpanFit, SparseSpan, fit_on_span
from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.space.tiles import Change, Tiles
from fastiv._algebra.storage import matrix as storage
from fastiv._algebra.storage.demeaned import DemeanedMatrix
from fastiv._algebra.storage.joining import dense_matrix
from fastiv._algebra.storage.matrix import Matrix
from fastiv._algebra.storage.sparse import MixedMatrix, SparseMatrix
from fastiv._algebra.storage.sparse_products import scaled_rows
from fastiv._algebra.storage.tiled import TiledMatrix
from fastiv._types import Array, Sparse

RESIDUAL_COST = 300  # of one entry of a dense residual, in operations of a dense factorisation


type Others = Callable[[Block], Sparse | None]  # the columns of a span, beside the effects' dummies


def absorb(source: Source, nobs: int) -> Source:
    """The rows with their effects taken out."""
    if isinstance(source, Block):
        return _absorb_whole(source)
    levels = sum(source.effect_counts)
    _machine.require_memory(
        8.0 * levels, f"The tables of {levels:,} absorbed effects", "Absorb coarser factors."
    )
    equations = EffectEquations(
        lambda work: source.reduce(
            lambda block: work(SpanRows(block.effects, None, block.weights))
        ),
        nobs,
    )
    return without_span(source, equations, _no_others)


def _no_others(block: Block) -> None:
    return None


def without_span(source: Source, equations: NormalEquations, others: Others) -> Source:
    """The rows with the span of their effects and some ``others`` partialled out."""
    span_of = functools.partial(_span_of, equations, others)
    if isinstance(source, Block):
        return partialled(source, span_of(source))
    width = source.first(lambda block: block.columns.shape[1] + block.variable_count)
    _machine.require_memory(
        4.0 * equations.width * width,
        f"Taking {equations.width:,} absorbed effects out of {width:,} columns",
        "Absorb the dummies among the controls too. With many sparse instruments, the k-class "
        "and jackknife estimators need no such tables.",
    )
    tiles = (source if isinstance(source, Tiles) else Tiles(source)).for_width(width)
    fit = fit_on_span(
        equations, lambda work: tiles.reduce(lambda block: work(span_of(block), _copied(block)))
    )
    change = functools.partial(_less_fit, span_of, fit)
    changes: tuple[Change, ...] = (*tiles.changes, change)
    return replace(tiles, changes=changes, equations=equations, span_of=span_of, gram=fit.gram)


def _span_of(equations: NormalEquations, others: Others, block: Block) -> SparseSpan:
    return SparseSpan(block.effects, others(block), block.weights, equations)


def _less_fit(span_of: Callable[[Block], SparseSpan], fit: SpanFit, block: Block) -> Block:
    span = span_of(block)
    return _of_residuals(block, span, fit.subtract(span, _copied(block)), fit.lost)


def _absorb_whole(block: Block) -> Block:
    """All the rows as one block, with its effects taken out.

    That makes its sparse columns dense. Where it costs less, only the largest factor is taken out,
    which keeps them sparse, and the dummies of the others become hidden leading columns.
    """
    largest, *others = sorted(block.effects, key=lambda groups: -groups.count)
    (size, width), hidden = block.columns.shape, sum(groups.count - 1 for groups in others)
    is_small = size * (hidden + width) <= storage.SMALL
    residuals = RESIDUAL_COST * size * (width - len(block.columns.dense_columns))
    if hidden**3 >= residuals and not (is_small and hidden):
        return partialled(block, SparseSpan(block.effects, None, block.weights))

    effect, mass = SparseSpan([largest], None, block.weights), largest.sums(block.weights)
    leading = [groups.dummies()[:, 1:] for groups in others]
    if is_small:
        values = np.hstack([*(each.toarray() for each in leading), block.columns[:]])
        return replace(
            partialled(replace(block, columns=dense_matrix(values)), effect), hidden=hidden
        )

    dense, own = block.columns.dense_and_sparse()
    stacked = sparse.hstack([*leading, own], format="csr")
    means = scaled_rows(largest.summing(block.weights).tocsr() @ stacked, 1 / mass)
    columns: Matrix = DemeanedMatrix(stacked, largest, means)

    absorbed = partialled(replace(block, columns=dense), effect)
    is_dense = np.isin(np.arange(hidden + width), hidden + block.columns.dense_columns)
    lost = np.empty(hidden + width + block.variable_count)
    is_partialled = np.append(is_dense, np.ones(block.variable_count, dtype=bool))
    lost[is_partialled], lost[~is_partialled] = absorbed.lost, mass @ means.power(2)
    if is_dense.any():
        assert isinstance(columns, SparseMatrix)
        columns = MixedMatrix(TiledMatrix([absorbed.columns.plain()]), columns, is_dense)
    return replace(absorbed, columns=columns, hidden=hidden, lost=lost)


def partialled(block: Block, span: SparseSpan) -> Block:
    """The block with a span partialled out of a dense copy of its columns and variables."""
    values = _copied(block)
    return _of_residuals(block, span, values, span.partial_out(values).lost)


def _copied(block: Block) -> Array:
    """A dense copy of [columns, variables], stored by columns."""
    size, width = block.columns.shape
    _machine.require_memory(
        2.0 * size * width,
        f"Taking the absorbed effects out of {width:,} columns",
        "Absorb the dummies among the controls too.",
    )
    values = np.empty((size, width + block.variable_count), order="F")
    block.columns.copy_to(values[:, :width])
    values[:, width:] = block.variables
    return values


def _of_residuals(block: Block, span: SparseSpan, values: Array, lost: Array) -> Block:
    width = block.columns.shape[1]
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
    lost = np.append(block.lost[: block.columns.shape[1]], block.span.partial_out(residuals).lost)
    return replace(block, variables=residuals, original=variables, lost=lost)
