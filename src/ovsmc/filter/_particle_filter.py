"""The particle filter at fixed parameters."""

from __future__ import annotations

from numbers import Real
from typing import Any

import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import UsageError, check_count
from ovsmc._core._series import as_series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import scheme_named
from ovsmc.filter._setup import attach, check_kinds, examine
from ovsmc.filter._step import Cloud, Observation, Sampler
from ovsmc.filter._stream import Recorder, stream
from ovsmc.proposals import Bootstrap, Proposal
from ovsmc.results._history import History


def particle_filter(
    model: StateSpaceModel,
    y: Any,
    proposal: Proposal | None = None,
    *,
    num_particles: int = 1000,
    resampling: str = "systematic",
    ess_threshold: float = 1.0,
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
        inputs: Covariates, `[steps]` or `[steps, input_dim]`.
        seed: Makes the run repeatable.

    Raises:
        FilterError: If no particle can explain an observation.
    """
    if not (isinstance(ess_threshold, Real) and 0 <= ess_threshold <= 1):
        raise UsageError(f"ess_threshold is a fraction from 0 to 1, not {ess_threshold!r}.")
    check_kinds(model, proposal)
    size, scheme = check_count("num_particles", num_particles), scheme_named(resampling)
    seed, series = _random.resolve_seed(seed), as_series(y, inputs, model.dtype.as_numpy_dtype)
    shapes = examine(model, series, size, needs="draws")
    sampler = Sampler(model, proposal or Bootstrap(), shapes, size, scheme, float(ess_threshold))
    attach(sampler, seed)
    return stream(*filter_loop(sampler, seed), series)


def filter_loop(sampler: Sampler, seed: int) -> tuple[Loop, Recorder]:
    """A compiled filter, which can be rewound and run again."""
    recorder = Recorder(sampler, learning=False)

    def transition(cloud: Cloud | None, observation: Observation, key: tf.Tensor) -> Any:
        step = sampler.step(cloud, observation, key)
        return step.cloud, recorder.record(step)

    return Loop(transition, sampler, sampler.empty_cloud(), recorder.width, seed), recorder
