"""The particle filter at fixed parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import UsageError, check_count
from ovsmc._core._series import as_series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import scheme_named
from ovsmc.filter._setup import attach, check_kinds, examine
from ovsmc.filter._step import Cloud, Observation, Sampler, Step
from ovsmc.filter._stream import Recorder, stream
from ovsmc.proposals import Bootstrap, Proposal
from ovsmc.results._history import History
from ovsmc.results._intervals import check_levels


def particle_filter(
    model: StateSpaceModel,
    y: Any,
    proposal: Proposal | None = None,
    *,
    num_particles: int = 1000,
    resampling: str = "systematic",
    ess_threshold: float = 1.0,
    quantiles: Any = None,
    inputs: Any = None,
    seed: int | None = None,
) -> History:
    """Filter a record and estimate its log-likelihood. Nothing is learned.

    Args:
        model: The state-space model.
        y: Observations, `[steps]` or `[steps, observation_dim]`. NaN is missing.
        proposal: How particles move; `Bootstrap()` by default.
        num_particles: The number of particles.
        resampling: `"multinomial"`, `"stratified"` or `"systematic"`.
        ess_threshold: Resample when the ESS, as a fraction, is below this. 1 is always, 0 never.
        quantiles: Levels at which to keep the state's quantiles, in `history.quantiles`.
        inputs: Covariates, `[steps]` or `[steps, input_dim]`.
        seed: Makes the run repeatable.

    Raises:
        FilterError: If no particle can explain an observation.
    """
    if not (isinstance(ess_threshold, Real) and 0 <= ess_threshold <= 1):
        raise UsageError(f"ess_threshold is a fraction from 0 to 1, not {ess_threshold!r}.")
    check_kinds(model, proposal)
    levels = None if quantiles is None else check_levels(quantiles)
    size, scheme = check_count("num_particles", num_particles), scheme_named(resampling)
    seed, series = _random.resolve_seed(seed), as_series(y, inputs, model.dtype.as_numpy_dtype)
    shapes = examine(model, series, size, needs="draws")
    sampler = Sampler(model, proposal or Bootstrap(), shapes, size, scheme, float(ess_threshold))
    attach(sampler, seed)
    return stream(*filter_loop(sampler, seed, levels), series)


def filter_loop(
    sampler: Sampler, seed: int, levels: np.ndarray | None = None
) -> tuple[Loop, Recorder]:
    """A compiled filter, which can be rewound and run again."""
    recorder = Recorder(sampler, learning=False) if levels is None else _Quantiles(sampler, levels)

    def transition(cloud: Cloud | None, observation: Observation, key: tf.Tensor) -> Any:
        step = sampler.step(cloud, observation, key)
        return step.cloud, recorder.record(step)

    return Loop(transition, sampler, sampler.empty_cloud(), recorder.width, seed), recorder


class _Quantiles(Recorder):
    """Adds the state's weighted quantiles to the end of each record."""

    def __init__(self, sampler: Sampler, levels: np.ndarray) -> None:
        super().__init__(sampler, learning=False)
        self._levels, self._plain = levels, self.width
        self.width += len(levels) * sampler.shapes.state_dim

    def record(self, step: Step, *events: Any) -> list[tf.Tensor]:
        found = _quantiles(step.weights, tf.transpose(step.cloud.particles), self._levels)
        return [*super().record(step, *events), found]

    def history(self, rows: np.ndarray, totals: Sequence[float], labels: Any) -> History:
        shape = len(rows), len(self._levels), (self.width - self._plain) // len(self._levels)
        return replace(
            super().history(rows[:, : self._plain], totals, labels),
            quantiles=rows[:, self._plain :].reshape(shape).swapaxes(0, 1),
            _levels=tuple(self._levels.tolist()),
        )


def _quantiles(weights: tf.Tensor, x: tf.Tensor, levels: np.ndarray) -> tf.Tensor:
    """The least particle at which the weights reach each level. `x` is `[state_dim, particles]`."""
    x = tf.where(weights > 0, x, np.inf)
    order = tf.argsort(x)
    mass = tf.cumsum(tf.cast(tf.gather(weights, order), tf.float64), axis=1)
    # Just short of the total, which rounding may let a particle of weight zero add to.
    wanted = mass[:, -1:] * np.minimum(levels, 1 - 1e-12)
    places = tf.reduce_sum(tf.cast(mass[:, None] < wanted[..., None], tf.int32), axis=-1)
    return tf.transpose(tf.gather(x, tf.gather(order, places, batch_dims=1), batch_dims=1))
