"""One-step predictive probabilities as normal scores (Smith 1985; Dunn and Smyth 1996).

The scores matter most in the tails, where a plain filter has no particles. So this one spreads its
particles wider than the model would, and its weights make up for that. It runs twice, and the gap
between the two runs says whether to trust them.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import special

from ovsmc._core import _random
from ovsmc._core._errors import check_count, warn
from ovsmc._core._series import Series, as_series
from ovsmc._modelling import _laws
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._laws import Law
from ovsmc.filter._guided import guided
from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import effective_share, systematic
from ovsmc.filter._setup import attach, check_kinds, examine
from ovsmc.filter._step import Cloud, Observation, Sampler, descend, normalize, weighted_mean
from ovsmc.filter._stream import unexplained
from ovsmc.filter._tails import is_slow, tails
from ovsmc.proposals import Proposal
from ovsmc.results._columns import names_of
from ovsmc.results._residuals import Residuals

_PARTS = "below", "at", "above", "mean"  # What `tails` gives.
_WORK = 8e6  # Particles × steps, by default.
_SLOW_SHARE = 8  # One particle in so many evaluates a slow distribution function.


def residuals(
    model: StateSpaceModel,
    y: Any,
    proposal: Proposal | None = None,
    *,
    num_particles: int | None = None,
    inputs: Any = None,
    seed: int | None = None,
) -> Residuals:
    """Check a model: if it is right, its residuals are independent and standard normal.

    A residual is the normal quantile of the probability, given the earlier observations, of a value
    below the observed one. For a count, a random share of the value's own probability is added.

    Args:
        model: The state-space model.
        y: Observations, `[steps]` or `[steps, observation_dim]`. NaN is missing.
        proposal: How the filter's particles move. By default, by a widened transition.
        num_particles: By default from 8192 for a short record down to 1024 for a long one.
        inputs: Covariates, `[steps]` or `[steps, input_dim]`.
        seed: Makes the run repeatable.

    Returns:
        `values` and `predicted`, each `[steps, observation_dim]`, `to_frame()` and `plot()`.

    Raises:
        FilterError: If no particle can explain an observation.
    """
    check_kinds(model, proposal)
    series = as_series(y, inputs, model.dtype.as_numpy_dtype)
    return residuals_of(model, series, proposal, num_particles, seed)


def residuals_of(
    model: StateSpaceModel,
    series: Series,
    proposal: Proposal | None,
    size: int | None,
    seed: int | None,
) -> Residuals:
    """`residuals`, for observations that are converted already."""
    check_kinds(model, proposal)
    if size is None:
        size = 2 ** int(np.clip(math.ceil(math.log2(_WORK / len(series.values))), 10, 13))
    size, seed = check_count("num_particles", size), _random.resolve_seed(seed)
    shapes = examine(model, series, size, needs="draws")
    # No scheme: `_Predictor` resamples.
    attach(sampler := Sampler(model, proposal or _Wide(), shapes, size, None), seed)
    best = _Predictor(sampler, seed)(series)
    strained = best.fewest < 30 or best.doubtful.any()
    if proposal is None and strained and (other := guided(sampler)):
        best = min(best, _Predictor(other, seed)(series), key=lambda outcome: outcome.noise)
    if best.doubtful.any():
        warn(
            f"{best.doubtful.sum():,} of the residuals differ widely between two runs of the "
            f"filter, the first at {series.describe(int(best.doubtful.argmax()))}. Too few "
            "particles reach the observations there. Raise num_particles, pass a trained "
            "proposal, or narrow a diffuse initial law.",
            RuntimeWarning,
        )
    index = pd.RangeIndex(len(series.values), name="step") if series.index is None else series.index
    return Residuals(best.scores, best.predicted, index, names_of(series.columns))


class _Outcome(NamedTuple):
    scores: np.ndarray
    predicted: np.ndarray
    noise: float  # The root mean square of the scores' Monte Carlo errors.
    doubtful: np.ndarray  # [steps]
    fewest: float  # The least effective number of particles.


class _Wide(Proposal):
    """The prior, stretched as far as keeps half of the effective particles."""

    def initial(self, prior: Law, y: tf.Tensor) -> Law:
        if not _laws.can_adjust(prior):
            return prior
        assert self._dims is not None
        # A stretch s keeps sqrt(2s² − 1) / s² of them in each normal coordinate.
        share = 0.25 ** (1 / self._dims[0])
        log_stretch = 0.5 * math.log((1 + math.sqrt(1 - share)) / share)
        zeros = tf.zeros([1, self._dims[0]], tf.float64)
        return _laws.adjust(prior, zeros, zeros + log_stretch)

    def transition(self, prior: Law, x: tf.Tensor, y: tf.Tensor) -> Law:
        return self.initial(prior, y)


class _Predictor:
    """A filter that records each observation's predictive probabilities and mean."""

    def __init__(self, sampler: Sampler, seed: int) -> None:
        self._sampler, self._wide = sampler, _Wide()
        self._wide._attach(sampler.model, sampler.shapes)
        self._key = _random.make_key(seed, "ties")
        outputs = {"log_predictive": (), "ess": ()} | dict.fromkeys(
            _PARTS, sampler.shapes.observation
        )
        empty = sampler.empty_cloud()
        self._loop = Loop(self._step, sampler, empty, outputs, seed, purpose="residuals", cost=2)

    def __call__(self, series: Series) -> _Outcome:
        rows = np.stack([self._pass(series), self._pass(series)])
        # Each run, and then both together.
        below, at, above, mean = (np.vstack([rows[k], rows[k].mean(0)[None]]) for k in _PARTS)
        share = _random.uniform(self._key, series.values.shape, tf.float64).numpy()
        below, above = below + share * at, above + (1 - share) * at
        smaller = np.maximum(np.minimum(below, above) / (below + above), np.finfo(float).tiny)
        scores = np.copysign(special.ndtri(smaller), below - above)
        first, second, pooled = np.where(np.isnan(series.values), np.nan, scores)
        gaps = np.nan_to_num(np.abs(first - second))
        doubtful = (gaps > 0.7 + 0.2 * np.abs(pooled)).reshape(len(gaps), -1).any(axis=1)
        noise, fewest = np.sqrt(np.mean(gaps**2)) / 2, rows["ess"].min() * self._sampler.size
        return _Outcome(pooled, mean[2], noise, doubtful, fewest)

    def _pass(self, series: Series) -> np.ndarray:
        self._loop.restart()
        rows = self._loop.advance_all(series.values, series.inputs)
        if len(rows) < len(series.values):
            raise unexplained(series, len(rows), sampler=self._sampler)
        return rows

    def _step(self, cloud: Cloud | None, observation: Observation, key: tf.Tensor) -> Any:
        size, keys = self._sampler.size, [_random.split(key, i) for i in range(4)]
        parents = cloud and _spread(cloud, size, keys[0])
        step = self._sampler.step(parents, observation, keys[1])
        # The filter's own draws will not do: its proposal has seen the observation.
        weights, emission = self._predict(parents, size, observation, keys[2])
        if is_slow(emission) and size > 100 * _SLOW_SHARE:
            size //= _SLOW_SHARE
            parents = cloud and _spread(cloud, size, keys[0])
            weights, emission = self._predict(parents, size, observation, keys[2])
        shape = [size, *self._sampler.shapes.observation]
        named = {"log_predictive": step.log_predictive, "ess": effective_share(step.weights)}
        for name, part in zip(_PARTS, tails(emission, observation.y, shape, keys[3]), strict=True):
            part = tf.reshape(tf.broadcast_to(part, shape), [size, -1])
            if name != "mean":  # NaN marks a state outside the domain of the model's formulas.
                part = tf.where(tf.math.is_nan(part), tf.zeros_like(part), part)
            named[name] = weighted_mean(weights, part)
        return step.cloud, named

    def _predict(
        self, parents: Cloud | None, size: int, observation: Observation, key: tf.Tensor
    ) -> tuple[tf.Tensor, Law]:
        """Weights in float64, and the emissions that they mix."""
        model, shape = self._sampler.model, [size, self._sampler.shapes.state_dim]
        x, log_weights, memory = parents or (
            None,
            0,
            model._new_memory(size, _random.split(key, 0)),
        )
        recalled, key = model._recall(memory), _random.split(key, 1)
        prior = model._state_law(x, observation.inputs, recalled)
        propose = partial(self._wide.initial, y=observation.y)
        sampler = Sampler(model, self._wide, self._sampler.shapes, size, None)
        x, log_ratio = sampler._mutate(prior, propose, tf.constant(True), key)
        log_weights = tf.broadcast_to(tf.cast(log_weights + log_ratio, tf.float64), shape[:1])
        return normalize(log_weights)[1], model._emission(x, observation.inputs, recalled)


def _spread(cloud: Cloud, size: int, key: tf.Tensor) -> Cloud:
    """Resample by the weights' square roots, which keeps the tails. The rest is carried."""
    log_roots, roots, _ = normalize(cloud.log_weights / 2)
    ancestors = systematic(roots, size, key)
    x, memory = descend(cloud, ancestors)
    return Cloud(x, tf.gather(log_roots, ancestors), memory)
