"""A sample as the arguments of `Model.from_arrays`, for `Model.to_arrays`."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from fastiv._algebra.storage.matrix import scale_rows
from fastiv._algebra.storage.ways import ways_of
from fastiv._machine import require_memory
from fastiv._sample.hac import HAC
from fastiv._sample.sample import Sample
from fastiv._types import Array, Indices


class ModelArrays(TypedDict):
    """The dict that `Model.to_arrays` returns."""

    y: Array
    endog: Array
    instruments: Array
    controls: Array
    intercept: bool
    absorb: list[Indices] | None
    weights: Array | None
    frequencies: Array | None
    clusters: Indices | list[Indices] | None
    hac: HAC | None


def arrays_of(sample: Sample) -> ModelArrays:
    """Dense copies of a sample's rows, which must be in memory."""
    block, hac, timeline = sample.block, sample.hac, sample.timeline
    (rows, width), controls = block.columns.shape, len(sample.names.controls)
    require_memory(rows * width, "A dense copy of the controls and instruments", "Use the data.")
    columns = np.empty((rows, width), order="F")
    block.columns.copy_to(columns)
    ways = [groups.codes.copy() for groups in ways_of(block.clusters)]
    weights = scale_rows(block.weights, block.shares) if block.weights is not None else None
    if hac is not None and timeline is not None:
        unit = None if timeline.units is None else timeline.units.codes.copy()
        hac = replace(hac, time=timeline.steps[timeline.periods.codes], unit=unit)
    return {
        "y": block.variables[:, -1].copy(),
        "endog": block.variables[:, :-1].copy(),
        "instruments": columns[:, controls:],
        "controls": columns[:, sample.intercept : controls],
        "intercept": sample.intercept,
        "absorb": [groups.codes.copy() for groups in block.effects] or None,
        "weights": weights.copy() if weights is not None and sample.is_weighted else None,
        "frequencies": None if block.copies is None else block.copies.copy(),
        "clusters": ways[0] if len(ways) == 1 else ways or None,
        "hac": hac,
    }
