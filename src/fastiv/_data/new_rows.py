"""The regressors of rows to predict, in the columns of the model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fastiv._data.frames import FrameReader, is_frame
from fastiv._data.from_arrays import read_pieces
from fastiv._data.named_columns import NamedColumns, piece_names
from fastiv._data.sample import Sample
from fastiv._data.values import as_numbers, missing_rows
from fastiv._errors import InputError, listing, unknown
from fastiv._types import Array, Indices, Mask, Sparse


class NewRows:
    """The regressors and effects of the rows to predict, and which rows cannot be predicted."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self.pieces: list[tuple[Array | Sparse, Indices]] = []  # with their places as regressors
        self.levels: list[Indices] = []  # of each absorbed effect
        self.missing = np.zeros(len(index), dtype=bool)
        self.refused: dict[str, Mask] = {}  # complete rows that have no prediction, by reason

    @property
    def unusable(self) -> Mask:
        """The rows that are missing or refused."""
        return np.logical_or.reduce([self.missing, *self.refused.values()])

    def refuse(self, rows: Mask, reason: str) -> None:
        """Give these rows no prediction, for this reason unless they have one already."""
        if (rows := rows & ~self.unusable).any():
            self.refused[reason] = rows

    def place(self, pieces: Sequence[NamedColumns], regressors: Sequence[str]) -> None:
        """Add columns by name. Rows that use a column which the model lacks are refused.

        Such a column is a cell of an interaction in which the fit had no rows.
        """
        known = {name: j for j, name in enumerate(regressors)}
        for values, names in pieces:
            places = np.array([known.get(name, -1) for name in names])
            if (is_new := places < 0).any():
                rows = abs(values) @ is_new.astype(float) > 0
                is_used = is_new & (abs(values).T @ (~self.unusable).astype(float) > 0)
                cells = listing(np.array(names)[is_used].tolist())
                self.refuse(rows, f"the fit had no rows in the cells {cells}")
                values, places = values[:, np.flatnonzero(~is_new)], places[~is_new]
            self.pieces.append((values, places))


def rows_from_arrays(data: object, sample: Sample) -> NewRows:
    """Read new rows for a model from arrays: a frame by names, or a matrix by order."""
    if sample.names.effects:
        raise InputError(
            "A model from arrays keeps no labels of its absorbed effects, so it cannot predict new "
            "rows. Build it from a formula."
        )
    regressors, first = sample.names.regressors, len(sample.names.variables) - 1
    places = np.delete(np.arange(len(regressors)), [first] if sample.intercept else [])
    names = [regressors[j] for j in places]
    if is_frame(data) or isinstance(data, Mapping):
        frame = FrameReader(data)
        columns, pieces = {str(name): name for name in frame.names}, []
        for name in names:
            if name not in columns:
                raise unknown("column", name, columns)
            pieces.append(NamedColumns(as_numbers(frame[columns[name]], name)[:, None], [name]))
        rows = NewRows(frame.row_index)
    else:
        pieces = read_pieces(data, "new_data", "column ")
        if len(piece_names(pieces)) != len(names):
            raise InputError(
                f"new_data needs a column for each of {listing(names)}, in that order, but has "
                f"{len(piece_names(pieces))}."
            )
        size = pieces[0].values.shape[0]
        rows = NewRows(data.index if isinstance(data, pd.Series) else pd.RangeIndex(size))
    for values, own in pieces:
        if (gaps := missing_rows(values, own)) is not None:
            rows.missing |= gaps
        rows.pieces.append((values.astype(float), places[: len(own)]))
        places = places[len(own) :]
    if sample.intercept:
        rows.pieces.append((np.ones((len(rows.index), 1)), np.array([first])))
    return rows
