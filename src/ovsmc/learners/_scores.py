"""Two estimates of the model's gradient, the one thing in which OVSMC and RML differ.

OVSMC differentiates the last step alone. RML adds how the previous filter depends on θ: each
particle carries τ, the score of the record given that it is the current state. That recursion is
PaRIS (Olsson and Westerborn 2017), with the Metropolis backward step of Dau and Chopin (2023).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import UsageError
from ovsmc._core._gradients import gradients, pack, watching
from ovsmc._modelling import _laws
from ovsmc._modelling._base import StateSpaceModel
from ovsmc.filter._backward import backward_draw, require_markov
from ovsmc.filter._step import Cloud, Observation, Sampler, Step, weighted_mean

MAX_SCORE_VALUES = 10**7  # Particles × parameters; a step then takes about a tenth of a second.

# Up to here, a gradient for each particle is faster than the sums of an ordinary backward pass.
_FEW_PARAMETERS = 32


class OneStepScore:
    """The gradient of the log of the summed weights, with the previous cloud held fixed."""

    def __init__(self, sampler: Sampler, variables: Sequence[tf.Variable]) -> None:
        self._sampler, self._variables = sampler, variables
        self._few = sum(v.shape.num_elements() for v in variables) <= _FEW_PARAMETERS

    @staticmethod
    def check(model: StateSpaceModel, size: int) -> None:
        """Refuse a model that this gradient cannot serve with `size` particles."""

    def is_quick_eagerly(self) -> bool:
        return True

    def empty(self) -> Any:
        """What it carries from step to step."""
        return ()

    def __call__(
        self, cloud: Cloud | None, carried: Any, observation: Observation, key: tf.Tensor
    ) -> tuple[Step, Any, tf.Tensor]:
        """Take a particle step. Returns it, what to carry, and the packed gradient."""
        model, variables = self._sampler.model, self._variables
        if model._has_memory:
            # θ reaches the draw through the memory, so the whole weight is differentiated.
            with watching(variables) as tape:
                step = self._sampler.step(cloud, observation, key)
            return step, (), pack(gradients(tape, step.log_predictive, variables), model.dtype)

        # The proposal is constant in θ, which leaves the weighted mean of ∇ log(m·g).
        step = self._sampler.step(cloud, observation, key)
        x, parents = step.cloud.particles, [] if step.parents is None else [step.parents]
        if self._few and not tf.executing_eagerly():
            means = [weighted_mean(step.weights, g) for g in self._each(x, parents, observation)]
            return step, (), pack(means, model.dtype)
        x, *parents = _living(step.weights, [x, *parents])
        with watching(variables) as tape:
            target = tf.reduce_sum(step.weights * _log_joint(model, parents, x, observation))
        return step, (), pack(gradients(tape, target, variables), model.dtype)

    def _each(
        self, x: tf.Tensor, parents: list[tf.Tensor], observation: Observation
    ) -> list[tf.Tensor]:
        """∇ log(m·g) for each particle, as one backward pass vectorized over them."""
        model = self._sampler.model
        if not self._variables:
            return []
        if tf.executing_eagerly():  # Vectorizing would trace the model, and hide it from debuggers.
            return _eager_jacobian(
                lambda: _log_joint(model, parents, x, observation), self._variables
            )

        def one(rows: list[tf.Tensor]) -> list[tf.Tensor]:
            state, *before = (row[None] for row in rows)
            with watching(self._variables) as tape:
                value = _log_joint(model, before, state, observation)
            return [pack([g], model.dtype) for g in gradients(tape, value, self._variables)]

        return tf.vectorized_map(one, [x, *parents], warn=False)


class SmoothedScore(OneStepScore):
    """The gradient of the log predictive density, through the whole past."""

    @staticmethod
    def check(model: StateSpaceModel, size: int) -> None:
        count = sum(v.shape.num_elements() for v in model._variables(trainable=True).values())
        if size * count > MAX_SCORE_VALUES:
            raise UsageError(
                f"The smoothed score keeps {size:,} particles × {count:,} parameters, which is "
                f"past the limit of {MAX_SCORE_VALUES:,}. Use OVSMC, or fewer particles."
            )
        require_markov(model, "The smoothed score", "Use OVSMC.")

    def is_quick_eagerly(self) -> bool:
        return self._few  # It then takes a backward pass for each parameter.

    def empty(self) -> Any:
        size, dtype = self._sampler.size, self._sampler.model.dtype
        return tuple(tf.zeros([size, v.shape.num_elements()], dtype) for v in self._variables)

    def __call__(
        self, cloud: Cloud | None, carried: Any, observation: Observation, key: tf.Tensor
    ) -> tuple[Step, Any, tf.Tensor]:
        model = self._sampler.model
        step = self._sampler.step(cloud, observation, _random.split(key, 0))
        x, own = step.cloud.particles, step.ancestors
        if cloud is None:
            scores = self._each(x, [], observation)
        else:
            other = backward_draw(model, cloud, x, own, observation.inputs, _random.split(key, 1))
            news = self._each(x, [step.parents, tf.gather(cloud.particles, other)], observation)
            scores = [
                (tf.gather(past, own) + tf.gather(past, other)) / 2 + new
                for past, new in zip(carried, news, strict=True)
            ]
        # A missing observation has no gradient; what τ gained there waits for the next one.
        means = [tf.where(observation.present, weighted_mean(step.weights, s), 0) for s in scores]
        # One score that is not finite must not poison every later step.
        centred = (score - mean for score, mean in zip(scores, means, strict=True))
        carried = tuple(tf.where(tf.math.is_finite(score), score, 0) for score in centred)
        return step, carried, pack(means, model.dtype)


def _log_joint(
    model: StateSpaceModel, parents: Sequence[Any], x: tf.Tensor, observation: Observation
) -> tf.Tensor:
    """log(m·g), with log m averaged over the sets of parents. With none, m is the initial law."""
    y, observed, inputs = observation
    priors = [_laws.log_density(model._state_law(p, inputs, None), x) for p in parents or [None]]
    log_emission = _laws.log_density(model._emission(x, inputs, None), y[None], observed)
    return sum(priors[1:], priors[0]) / len(priors) + log_emission


def _eager_jacobian(
    function: Callable[[], tf.Tensor], variables: Sequence[tf.Variable]
) -> list[tf.Tensor]:
    """The gradient of a weighted sum is linear in the weights, with the Jacobian as its slope."""
    with tf.GradientTape(persistent=True) as outer:
        with watching(variables) as inner:
            values = function()
            outer.watch(weights := tf.ones_like(values))
            total = tf.reduce_sum(weights * values)
        sums = [tf.unstack(pack([g], values.dtype)) for g in gradients(inner, total, variables)]
    return [tf.stack([gradients(outer, s, [weights])[0] for s in row], axis=1) for row in sums]


def _living(weights: tf.Tensor, arrays: list[tf.Tensor]) -> list[tf.Tensor]:
    """Put a living particle in the place of each of weight zero, since 0 × NaN is not zero."""
    stand_in = tf.reduce_max(tf.where(weights > 0, tf.range(weights.shape[0]), 0))
    return [tf.where(weights[:, None] > 0, x, tf.gather(x, stand_in)) for x in arrays]
