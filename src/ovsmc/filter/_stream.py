"""Feed data to the loop chunk by chunk, and turn its records into a `History`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc._core._errors import FilterError
from ovsmc._core._interrupts import uninterrupted
from ovsmc._core._progress import progress_bar
from ovsmc._core._series import Series
from ovsmc._core._tables import unflatten
from ovsmc._modelling._audit import blame_transition
from ovsmc.filter._health import CollapseWatch, RoundingWatch
from ovsmc.filter._loop import Loop
from ovsmc.filter._step import Sampler, Step, summarize
from ovsmc.proposals import Bootstrap
from ovsmc.results._history import History

_SPARSE = 64  # Of observations that come one at a time, one in so many is checked for rounding.


class Recorder:
    """The layout of a step's record: written inside the loop, and read back outside it."""

    def __init__(self, sampler: Sampler, *, learning: bool) -> None:
        self.sampler, self._dim = sampler, sampler.shapes.state_dim
        self._parameters = sampler.model._parameters()
        self._learned = sampler.model._learned() if learning else ()
        self._shapes = sampler.model._parameter_shapes()
        self.width = 4 + 2 * self._dim + sum(map(math.prod, self._shapes.values()))
        model, proposal = sampler.model, sampler.proposal
        mending = learning and any(part._variables(trainable=True) for part in (model, proposal))
        self._collapse = CollapseWatch(model, sampler.shapes, sampler.size, mending)
        self._rounding = RoundingWatch(model, sampler.shapes)

    def record(self, step: Step, events: Any = (0.0, 0.0)) -> list[tf.Tensor]:
        """`events` counts the guarded and the skipped updates."""
        values = [parameter._natural() for parameter in self._parameters.values()]
        return [step.log_predictive, events, *summarize(step), *values]

    def check(self, rows: np.ndarray, series: Series, start: int, first: int) -> None:
        """Warn of what makes these rows worthless. They begin at `start` of the series."""
        dim, single = self._dim, len(rows) == 1
        if not single or rows[0, 3 + 2 * dim] < self._collapse.threshold:
            found = rows[:, 0], rows[:, 3 + 2 * dim], rows[:, 3 : 3 + dim]
            self._collapse.see(series, start, *found, first)
        if not single or (first + start) % _SPARSE == 0:
            repeats = _SPARSE if single and first + start else 1
            self._rounding.see(series, start, rows[:, 3 : 3 + dim], repeats)

    def history(self, rows: np.ndarray, totals: Sequence[float], labels: Any) -> History:
        """`totals` are the log-likelihood and the three counts, from before thinning."""
        dim = self._dim
        return History(
            unflatten(rows[:, 4 + 2 * dim :], self._shapes),
            mean=rows[:, 3 : 3 + dim],
            std=rows[:, 3 + dim : 3 + 2 * dim],
            ess=rows[:, 3 + 2 * dim],
            log_predictive=rows[:, 0],
            log_likelihood=float(totals[0]),
            guarded_updates=int(totals[1]),
            skipped_updates=int(totals[2]),
            skipped_observations=int(totals[3]),
            _labels=labels,
            _learned=self._learned,
        )


def stream(
    loop: Loop,
    recorder: Recorder,
    series: Series,
    *,
    progress: bool | None = None,
    thin: int = 1,
    skip: bool = False,
) -> History:
    """Run the loop over a series. An error or Ctrl-C carries the history so far."""
    count, first = len(series.values), loop.steps
    lead = (-first - 1) % thin  # Rows thin, 2·thin, ... of the whole stream are kept.
    kept = np.empty((len(range(lead, count, thin)), recorder.width))
    totals, done = np.zeros(4), 0

    def take(values: np.ndarray) -> int:
        nonlocal done
        # Ctrl-C could leave the learner a chunk ahead of its history.
        with nullcontext() if count == 1 else uninterrupted():
            rows = loop.advance(values, series.inputs[done : done + len(values)])
            thinned, place = rows[(lead - done) % thin :: thin], len(range(lead, done, thin))
            kept[place : place + len(thinned)] = thinned
            totals[:3] += rows[:, :3].sum(axis=0)
            done += len(rows)
        recorder.check(rows, series, done - len(rows), first)
        return len(rows)

    def history() -> History:
        labels = range(first, first + count) if series.index is None else series.index
        labels = labels[lead:done:thin]
        return recorder.history(kept[: len(labels)], totals.tolist(), labels)

    quiet = count == 1 and not progress  # Even a hidden bar would cost update() a tenth more.
    try:
        with nullcontext() if quiet else progress_bar(progress, count, "steps") as bar:
            while done < count:
                values = series.values[done : done + loop.chunk]
                if take(values) < len(values):
                    if not (skip and take(np.full_like(values[:1], np.nan))):
                        where = f", step {first + done} of the stream" if first else ""
                        raise unexplained(series, done, where, recorder.sampler)
                    totals[3] += 1
                if bar is not None:
                    bar.update(done - bar.n)
    except (FilterError, KeyboardInterrupt) as error:
        error.history = history()  # type: ignore[union-attr]
        raise
    return history()


def unexplained(
    series: Series, position: int, where: str = "", sampler: Sampler | None = None
) -> FilterError:
    """The error for an observation at which every weight is zero."""
    cause = None
    if sampler is not None:
        row, bootstrap = series.inputs[position], isinstance(sampler.proposal, Bootstrap)
        cause = blame_transition(sampler.model, sampler.shapes, row, bootstrap=bootstrap)
    advice = cause or "Check that value and the model's range, or mark it missing."
    value = np.array2string(series.values[position].squeeze(), threshold=6, precision=6)
    error = FilterError(
        f"No particle can explain the observation {value} at {series.describe(position)}{where}: "
        f"every weight is zero or NaN. {advice}"
    )
    error.position = position
    return error
