"""The one particle step (the paper's Algorithm 1): select, mutate, weight.

Every filter and learner runs this function. They differ in what they differentiate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import UsageError
from ovsmc._modelling import _laws
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._component import accepts, call
from ovsmc._modelling._dynamics import Memory
from ovsmc._modelling._probe import Shapes
from ovsmc.filter._resampling import Scheme, effective_share
from ovsmc.proposals import Proposal


class Observation(NamedTuple):
    """One row of the data."""

    y: tf.Tensor  # Zero where missing.
    observed: tf.Tensor  # A mask like y.
    inputs: tf.Tensor | None

    @property
    def present(self) -> tf.Tensor:
        """Whether any coordinate was observed."""
        return tf.reduce_any(self.observed)


class Cloud(NamedTuple):
    """Weighted particles."""

    particles: tf.Tensor  # [size, state_dim]
    log_weights: tf.Tensor  # [size], normalized
    memory: Memory


class Step(NamedTuple):
    """A new cloud and how it came about. Ancestry is `None` at the start of a record."""

    cloud: Cloud
    weights: tf.Tensor  # exp(cloud.log_weights)
    log_predictive: tf.Tensor  # The log of the mean weight; not finite if every weight is zero.
    ancestors: tf.Tensor | None
    parents: tf.Tensor | None


@dataclass(frozen=True)
class Sampler:
    """A model, a proposal and the way to resample."""

    model: StateSpaceModel
    proposal: Proposal
    shapes: Shapes
    size: int
    scheme: Scheme | None
    ess_threshold: float = 1.0

    def step(self, cloud: Cloud | None, observation: Observation, key: tf.Tensor) -> Step:
        """Carry a cloud, or `None` at the start of a record, past one observation."""
        model, (y, observed, inputs) = self.model, observation
        if cloud is None:
            ancestors, parents, carried = None, None, -math.log(self.size)
            memory = model._new_memory(self.size, _random.split(key, 0))
        else:
            ancestors, carried = self._select(cloud, _random.split(key, 0))
            parents, memory = descend(cloud, ancestors)

        recalled = model._recall(memory)
        prior = model._prior(parents, inputs, recalled)
        proposed = self.propose(prior, parents, observation, recalled)
        x, log_ratio = self._mutate(prior, proposed, observation.present, _random.split(key, 1))

        emission = model._emission(x, inputs, recalled)
        log_emission = _laws.log_density(emission, y[None], observed)
        log_weights = tf.broadcast_to(carried + log_ratio + log_emission, [self.size])
        log_weights, weights, log_total = normalize(log_weights)
        if model._has_memory:
            y = _completed(observation, emission, weights)
        cloud = Cloud(x, log_weights, model._remember(memory, recalled, x, y[None]))
        log_predictive = tf.where(observation.present, log_total, 0 * log_total)
        return Step(cloud, weights, log_predictive, ancestors, parents)

    def propose(
        self, prior: Any, parents: tf.Tensor | None, observation: Observation, recalled: Any
    ) -> Any:
        """Ask the proposal for its law."""
        y, observed, inputs = observation
        self.proposal._model = self.model
        method: Any = self.proposal.initial if parents is None else self.proposal.transition
        if y.shape.num_elements() > 1 and not accepts(method, "observed"):
            y = tf.where(observed, y, self._prediction(prior, observation, recalled))
        arguments = (prior, y) if parents is None else (prior, parents, y)
        return call(method, *arguments, inputs=inputs, observed=observed, memory=recalled)

    def empty_cloud(self) -> Cloud:
        """A placeholder of the right shapes."""
        particles = tf.zeros([self.size, self.shapes.state_dim], self.model.dtype)
        memory = self.model._new_memory(self.size, _random.make_key(0))
        return Cloud(particles, particles[:, 0], memory)

    def _select(self, cloud: Cloud, key: tf.Tensor) -> tuple[tf.Tensor, Any]:
        """Ancestors, and the log-weights that their offspring inherit."""
        if self.scheme is None or self.ess_threshold == 0:
            return tf.range(self.size), cloud.log_weights
        weights = tf.exp(tf.stop_gradient(cloud.log_weights))
        ancestors, equal = self.scheme(weights, self.size, key), -math.log(self.size)
        if self.ess_threshold == 1:
            return ancestors, equal
        due = effective_share(weights) < self.ess_threshold
        equal = tf.constant(equal, weights.dtype)
        ancestors = tf.where(due, ancestors, tf.range(self.size))
        return ancestors, tf.where(due, equal, cloud.log_weights)

    def _mutate(self, prior: Any, proposed: Any, present: tf.Tensor, key: tf.Tensor) -> Any:
        """New states and log(m/r). Without an observation they come from the prior."""
        shape, dtype = [self.size, self.shapes.state_dim], self.model.dtype
        blind = _laws.draw(prior, shape, dtype, key)
        if proposed is prior:
            return blind, _laws.log_finite(blind)
        if _laws.is_discrete(prior) and not _laws.is_discrete(proposed):
            raise UsageError(
                f"The state is discrete, but {type(self.proposal).__name__} proposes continuous "
                "values. Use proposals.Bootstrap()."
            )
        x, log_proposal = _laws.draw_with_density(proposed, shape, dtype, key)
        x = tf.where(present, x, blind)
        log_prior = _laws.log_density(prior, x)
        return x, tf.where(present | tf.math.is_nan(log_prior), log_prior - log_proposal, 0)

    def _prediction(self, prior: Any, observation: Observation, recalled: Any) -> tf.Tensor:
        """A stand-in for missing coordinates that leaves the particles where they are expected."""
        y = observation.y
        if recalled is not None or (centre := _laws.centre(prior)) is None:
            return y
        x = tf.cast(centre, y.dtype) + tf.zeros([1, self.shapes.state_dim], y.dtype)
        emission = self.model._emission(tf.reduce_mean(x, 0, True), observation.inputs, None)
        if (predicted := _laws.centre(emission)) is None:
            return y
        predicted = (tf.cast(predicted, y.dtype) + tf.zeros_like(y[None]))[0]
        return tf.stop_gradient(tf.where(tf.math.is_finite(predicted), predicted, y))


def _completed(observation: Observation, emission: Any, weights: tf.Tensor) -> tf.Tensor:
    """The observation as a memory should keep it: with the cloud's prediction in its gaps."""
    y = observation.y
    if (centres := _laws.centre(emission)) is None:
        return y
    shares = tf.reshape(weights, [-1] + [1] * y.shape.rank)
    predicted = tf.reduce_sum(tf.where(shares > 0, shares * tf.cast(centres, y.dtype), 0), axis=0)
    return tf.where(observation.observed, y, tf.stop_gradient(predicted))


def descend(cloud: Cloud, ancestors: tf.Tensor) -> tuple[tf.Tensor, Memory]:
    """The states and memories of the chosen particles."""
    own = tf.nest.map_structure(lambda leaf: tf.gather(leaf, ancestors), cloud.memory.own)
    return tf.gather(cloud.particles, ancestors), cloud.memory._replace(own=own)


def normalize(log_weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Normalized log-weights and weights, and the log of their former sum.

    NaN counts as zero: it marks a state outside the domain of the model's formulas.
    """
    impossible = tf.constant(-math.inf, log_weights.dtype)
    log_weights = tf.where(tf.math.is_nan(log_weights), impossible, log_weights)
    top = tf.stop_gradient(tf.reduce_max(log_weights))
    scaled = tf.exp(log_weights - top)
    total = tf.reduce_sum(scaled)
    return log_weights - top - tf.math.log(total), scaled / total, top + tf.math.log(total)


def weighted_mean(weights: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """The mean of `[particles, width]` values. Those of weight zero may be NaN."""
    if values.shape[1] == 1:  # XLA sums a column ten times more slowly than a vector.
        return tf.reduce_sum(weights * tf.where(weights > 0, values[:, 0], 0), keepdims=True)
    # Narrow rows leave vector registers half empty, so several are laid side by side.
    terms = tf.where(weights[:, None] > 0, weights[:, None] * values, 0)
    wide = tf.reshape(terms, [-1, math.gcd(weights.shape[0], 8) * values.shape[1]])
    sums = tf.ones([1, wide.shape[0]], wide.dtype) @ wide
    return tf.reduce_sum(tf.reshape(sums, [-1, values.shape[1]]), axis=0)


def summarize(step: Step) -> list[tf.Tensor]:
    """The filter's mean, standard deviation and effective share of particles."""
    mean = weighted_mean(step.weights, step.cloud.particles)
    variance = weighted_mean(step.weights, tf.square(step.cloud.particles - mean))
    return [mean, tf.sqrt(variance), effective_share(step.weights)]
