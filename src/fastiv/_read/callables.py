"""The sample of a `MomentModel`, which is given by Python functions of the coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._algebra.space.block import Block
from fastiv._algebra.space.triangle import find_triangle
from fastiv._algebra.storage.joining import side_by_side
from fastiv._algebra.storage.matrix import Matrix
from fastiv._algebra.storage.ways import ways_of
from fastiv._errors import IdentificationError, InputError, finite_vector
from fastiv._read.frames import check_aligned
from fastiv._read.from_arrays import hac_for_arrays, read_pieces
from fastiv._read.row_mask import RowMask, cluster_roles, label_columns
from fastiv._read.time_order import TimeOrder
from fastiv._read.values import rounded_columns
from fastiv._sample.dependence import Dependence
from fastiv._sample.hac import HAC
from fastiv._sample.input_types import LabelsLike, MatrixLike, MomentFunction, StartLike
from fastiv._sample.named_columns import NamedColumns, piece_names
from fastiv._sample.sample import row_labels
from fastiv._types import Array, Indices


class MomentSample:
    """The user's moment function with its instruments, clusters and start, all checked.

    ``function`` gives the moments (n, M), or with ``instruments`` a residual (n,). Rows with a
    missing instrument, cluster or time are dropped from whatever the callables return.
    """

    def __init__(
        self,
        function: MomentFunction,
        start: StartLike,
        jacobian: MomentFunction | None,
        instruments: MatrixLike | None,
        clusters: LabelsLike | None,
        hac: HAC | None,
    ) -> None:
        self.role = "moments" if instruments is None else "residual"
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise InputError(f"{self.role} and jacobian must be functions of the coefficients.")
        self._function, self._jacobian = function, jacobian
        self.has_jacobian = jacobian is not None
        self.names, self.start = _read_start(start)

        with np.errstate(all="ignore"):
            first = function(self.start.copy())
        self.shape = real_array(first, self.role).shape
        if len(self.shape) != (2 if instruments is None else 1) or 0 in self.shape:
            wanted = "(n, M): one row for each observation" if instruments is None else "(n,)"
            raise InputError(f"{self.role} must return shape {wanted}, not {self.shape}.")
        self.width = self.shape[1] if instruments is None else 1

        labels = label_columns(clusters)
        given: dict[str, object] = {self.role: first, **cluster_roles(labels)}
        given |= {} if instruments is None else {"instruments": instruments}
        self.index = check_aligned(given)
        hac = hac_for_arrays(hac, given, self.index)
        mask = RowMask(self.shape[0], None, labels, hac)
        pieces = [] if instruments is None else read_pieces(instruments, "instruments", "z")
        for piece in pieces:
            mask.exclude_gaps(piece)
        if hac is not None and hac.time is None:
            mask.caution(TimeOrder(self.index, {}).hac_cautions())
        self.kept = mask.kept()
        self.nobs = self.shape[0] if self.kept is None else len(self.kept)
        self.dropped_rows = mask.dropped()
        self.clusters = mask.kept_clusters()
        counts = tuple(groups.count for groups in ways_of(self.clusters))
        self.dependence = Dependence(self.nobs, counts, mask.hac, mask.checked_timeline(self.nobs))
        self.cautions = tuple(mask.cautions.values())
        self.row_labels = row_labels(self.index, self.kept, self.nobs)

        self.instruments: Array | None = None  # orthonormal
        self.dropped_columns: tuple[str, ...] = ()
        if instruments is not None:
            self._orthonormalise(pieces)
        self._require_finite(self.values(self.start), self.role)
        if self.has_jacobian:
            self._require_finite(self.jacobian(self.start), "jacobian")

    def _orthonormalise(self, pieces: list[NamedColumns]) -> None:
        """Store an orthonormal basis of the instruments, and name the collinear ones."""
        if not pieces:
            raise IdentificationError("Too few instruments: there are none.")
        columns = side_by_side([piece.values for piece in pieces])
        columns = columns if self.kept is None else columns.take(self.kept)
        rounded = rounded_columns(pieces)
        rounding = np.array([rounded.get(name, 0.0) for name in piece_names(pieces)])
        self.instruments, self.independent = orthonormal_basis(
            columns, rounding, piece_names(pieces)
        )
        self.dropped_columns = tuple(np.delete(piece_names(pieces), self.independent).tolist())
        self.raw_instruments = columns, piece_names(pieces)

    def values(self, beta: Array) -> Array:
        """The moments or the residual at ``beta``, on the kept rows."""
        return self._call(self._function, beta, self.role, self.shape)

    def jacobian(self, beta: Array) -> Array:
        """The user's derivatives of `values`, with the coefficients on the last axis."""
        assert self._jacobian is not None
        return self._call(self._jacobian, beta, "jacobian", (*self.shape, len(beta)))

    def _call(
        self, function: MomentFunction, beta: Array, role: str, shape: tuple[int, ...]
    ) -> Array:
        """Call the user's function and check its shape. Outside its domain it gives NaN."""
        try:
            with np.errstate(all="ignore"):
                answer = (
                    function(beta.copy()) if np.isfinite(beta).all() else np.full(shape, np.nan)
                )
        except ArithmeticError, ValueError:  # a trial point outside the domain
            if np.array_equal(beta, self.start):
                raise
            answer = np.full(shape, np.nan)
        values = real_array(answer, role)
        if values.shape != shape:
            raise InputError(f"{role} must return shape {shape}, but returned {values.shape}.")
        return values if self.kept is None else values[self.kept]

    def _require_finite(self, values: Array, role: str) -> None:
        bad = ~np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        if bad.any():
            raise InputError(
                f"{role} returns NaN or infinite values at the start, in {bad.sum():,} rows (the "
                f"first is {self.row_labels[bad.argmax()]}). Drop rows with missing data first, "
                "or change the start."
            )


def orthonormal_basis(
    columns: Matrix, rounding: Array | None = None, names: Sequence[str] = ()
) -> tuple[Array, Indices]:
    """A dense orthonormal basis of the columns, and the positions of the independent ones."""
    block = Block(columns, np.empty((columns.shape[0], 0), order="F"), names=names)
    triangle, _ = find_triangle(block, columns.shape[0], False, rounding, given=block)
    recoding = triangle.recoding
    return np.ascontiguousarray(recoding(block).times(triangle.inverse)), recoding.columns


def real_array(answer: ArrayLike | None, role: str) -> Array:
    """What a user's function returned, as an array of floats."""
    try:
        if answer is not None and not np.iscomplexobj(answer):
            return np.array(answer, dtype=float)  # a copy, since a callable may reuse its buffer
    except TypeError, ValueError:
        pass
    raise InputError(f"{role} must return an array of real numbers, not {type(answer).__name__}.")


def _read_start(start: StartLike) -> tuple[tuple[str, ...], Array]:
    """The names of the coefficients and their starting values."""
    if isinstance(start, (Mapping, pd.Series)):
        names, values = zip(*start.items(), strict=True) if len(start) else ((), ())
        return tuple(map(str, names)), np.array(finite_vector("start", values))
    vector = np.array(finite_vector("start", start))
    return tuple(f"b{j}" for j in range(len(vector))), vector
