"""A fitted model with its records: what a `Fit` forecasts, smooths and checks."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ovsmc._core._errors import UsageError, check_count, warn
from ovsmc._core._series import Series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import probe
from ovsmc.filter._forecast import Forecaster
from ovsmc.filter._guided import guided
from ovsmc.filter._loop import Loop
from ovsmc.filter._particle_filter import filter_loop
from ovsmc.filter._recorder import Recorder
from ovsmc.filter._resampling import systematic
from ovsmc.filter._residuals import residuals_of
from ovsmc.filter._setup import check_size
from ovsmc.filter._smoothing import final_cloud, smooth
from ovsmc.filter._step import Cloud, Sampler
from ovsmc.fitting._kept import KeptModel
from ovsmc.fitting._records import Records
from ovsmc.proposals import Bootstrap, Proposal
from ovsmc.results._forecast import Forecast
from ovsmc.results._history import History
from ovsmc.results._residuals import Residuals
from ovsmc.results._smoothed import Smoothed

_HISTORY_PARTICLES = 2000


class Estimate:
    """It holds copies, so that nothing done to the model or the data later reaches it."""

    def __init__(self, model: StateSpaceModel, records: Records, method: str, seed: int) -> None:
        self._model, self._method, self._seed = KeptModel(model), method, seed
        self._parts = [
            replace(part, values=part.values.copy(), inputs=part.inputs.copy())
            for part in records.parts
        ]

    def history(self) -> History:
        """A filter of the records, end to end."""
        records = Records(self._parts)
        with self._model.lent() as model, warnings.catch_warnings(record=True) as caught:
            _, recorder, rows = _filtered(model, records, _HISTORY_PARTICLES, self._seed)
        for each in caught:
            scope = "This concerns the filtered states alone, not the fit or its log-likelihood"
            warn(f"{scope}. {each.message}", each.category)
        index = self._parts[0].index if len(self._parts) == 1 else None
        labels = range(records.steps) if index is None else index
        return recorder.history(rows, labels)

    def forecast(
        self, record: int | None, horizon: int, samples: int, size: int, inputs: Any, seed: int
    ) -> Forecast:
        series, size = self._record(record), check_count("num_particles", size, 2)
        steps = len(series.values)
        with self._model.lent() as model:
            shapes, forecaster = probe(model, series.inputs[0]), Forecaster(model)
            check_size(size, shapes.state_dim)
            forecaster.recent.add(series, steps)

            def cloud() -> Cloud:
                if self._method == "look-ahead":
                    return final_cloud(model, series, shapes, size, seed)
                return _filtered(model, Records([series]), size, seed)[0].state

            return forecaster(shapes, cloud, horizon, samples, inputs, seed, steps, series.labels)

    def smooth(self, record: int | None, proposal: Proposal | None, options: Any) -> Smoothed:
        series = self._record(record)
        if "inputs" in options:
            raise UsageError("A fit smooths the record that it was given, with its inputs.")
        y, inputs = series.values, series.inputs if series.inputs.size else None
        with self._model.lent() as model:
            result = smooth(model, y, proposal, inputs=inputs, **options)
        index = pd.RangeIndex(len(y), name="step") if series.index is None else series.index
        return replace(result, index=index)

    def residuals(
        self, record: int | None, proposal: Proposal | None, size: int | None, seed: int | None
    ) -> Residuals:
        series = self._record(record)
        with self._model.lent() as model:
            return residuals_of(model, series, proposal, size, seed)

    def _record(self, number: int | None) -> Series:
        count = len(self._parts)
        if number is None and count == 1:
            return self._parts[0]
        if number is None or check_count("record", number, -count) >= count:
            raise UsageError(
                f"This fit has {count:,} record{'s' * (count > 1)}. Choose one with record=, "
                f"from 0 to {count - 1}."
            )
        return self._parts[int(number)]


def _filtered(
    model: StateSpaceModel, records: Records, size: int, seed: int
) -> tuple[Loop, Recorder, np.ndarray]:
    shapes = probe(model, records.inputs[0])
    sampler = Sampler(model, Bootstrap(), shapes, size, systematic, 0.5)
    loop, recorder = filter_loop(guided(sampler) or sampler, seed)
    rows = loop.advance_all(records.values, records.inputs, records.ends)
    if len(rows) < records.steps:
        raise records.unexplained(len(rows))
    ends = np.flatnonzero(records.ends)[:-1] + 1
    for series, part in zip(records.parts, np.split(rows, ends), strict=True):
        recorder.check(part, series)
    return loop, recorder, rows
