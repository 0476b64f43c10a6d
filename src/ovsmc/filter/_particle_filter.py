"""The particle filter at fixed parameters."""

from __future__ import annotations

from numbers import Real
from typing import Any

import tensorflow as tf

from ovsmc import _random
from ovsmc._errors import UsageError, check_count
from ovsmc._series import Series, as_series
from ovsmc.filter._history import History
from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import scheme_named
from ovsmc.filter._setup import attach, check_kinds, examine
from ovsmc.filter._step import Cloud, Observation, Sampler
from ovsmc.filter._stream import Recorder, stream
from ovsmc.models import StateSpaceModel
from ovsmc.proposals import Bootstrap, Proposal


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
    seed = _random.resolve_seed(seed)
    sampler, series = prepare(
        model, y, inputs, proposal, num_particles, resampling, float(ess_threshold), seed
    )
    loop, recorder = filter_loop(sampler)
    loop.rewind(seed)
    return stream(loop, recorder, series)


def prepare(
    model: StateSpaceModel,
    y: Any,
    inputs: Any,
    proposal: Proposal | None,
    num_particles: int,
    resampling: str,
    ess_threshold: float,
    seed: int,
) -> tuple[Sampler, Series]:
    """Check the arguments that filtering and smoothing share."""
    check_kinds(model, proposal)
    size, scheme = check_count("num_particles", num_particles), scheme_named(resampling)
    series = as_series(y, inputs, model.dtype.as_numpy_dtype)
    shapes = examine(model, series, size)
    sampler = Sampler(model, proposal or Bootstrap(), shapes, size, scheme, ess_threshold)
    attach(sampler, seed)
    return sampler, series


def filter_loop(sampler: Sampler) -> tuple[Loop, Recorder]:
    """A compiled filter, which can be rewound and run again."""
    recorder = Recorder(sampler, learning=False)

    def transition(cloud: Cloud | None, observation: Observation, key: tf.Tensor) -> Any:
        step = sampler.step(cloud, observation, key)
        return step.cloud, recorder.record(step)

    return Loop(transition, sampler, sampler.empty_cloud(), recorder.width), recorder
