"""OVF's inner loop: fit one observation's two variational factors by stochastic gradients.

Samples lie along the last axis, which is the one that the compiler vectorises, so a vector of
parameters is a column [dim, 1].
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from . import adam
from .kernel_ridge import Regression, basis

Array = np.ndarray | tf.Tensor


class Problem(NamedTuple):
    """All that ρ depends on besides the factors, as columns."""

    A: Array
    B: Array
    Su: Array
    Sv: Array
    y: Array
    previous_mean: Array
    previous_scale: Array


class Factors(NamedTuple):
    """`x = mean + scale·noise`, and the state before it, `slope @ x + shift + back_scale·noise`."""

    mean: Array
    scale: Array
    shift: Array
    back_scale: Array
    slope: Array  # [dim, dim]

    def draw(self, noise: Array) -> tuple[Array, Array]:
        """Turn noise [2, dim, samples] into states and the states before them."""
        x = self.mean + self.scale * noise[0]
        return x, self.slope @ x + self.shift + self.back_scale * noise[1]


def state_gradients(
    problem: Problem, slope: Array, x: Array, before: Array, carried: Array
) -> tuple[Array, Array]:
    """Differentiate `log(m·g·qₜ₋₁) + Vₜ₋₁`, where `carried` is Vₜ₋₁'s gradient, Tₜ₋₁(before).

    Returns the total derivative in x, which moves `before` too, and the derivative in `before`.
    """
    A, B, Su, Sv, y, previous_mean, previous_scale = problem
    pull = (x - A * before) / (Su * Su)
    d_before = carried + A * pull - (before - previous_mean) / (previous_scale * previous_scale)
    transposed = tf.transpose(slope) if tf.is_tensor(slope) else slope.T
    return B * (y - B * x) / (Sv * Sv) - pull + transposed @ d_before, d_before


def fit(problem: Problem, T: Regression, noise: np.ndarray, rates: np.ndarray) -> Factors:
    """Take one Adam step for each rate and each slice of noise [steps, 2, dim, samples]."""
    regression = T.centre[:, None], T.weights.T, T.bandwidth
    inputs = (_prediction(problem), np.stack(problem), *regression, noise, rates)
    packed = _optimise(*(np.asarray(value, np.float32) for value in inputs), int(T.degree))
    return Factors(*(part.numpy().astype(np.float64) for part in packed))


def _prediction(problem: Problem) -> np.ndarray:
    """The packed factors whose product is `qₜ₋₁·m`."""
    A, _, Su, _, _, mean, scale = problem
    predicted = np.hypot(A * scale, Su)
    gain = A * (scale / predicted) ** 2
    shift, back_scale = mean - gain * A * mean, scale * Su / predicted
    return np.hstack([A * mean, np.log(predicted), shift, np.log(back_scale), np.diagflat(gain)])


def _unpack(packed: tf.Tensor) -> Factors:
    mean, log_scale, shift, log_back_scale = (packed[:, i : i + 1] for i in range(4))
    return Factors(mean, tf.exp(log_scale), shift, tf.exp(log_back_scale), packed[:, 4:])


@tf.function(jit_compile=True)
def _optimise(
    packed: tf.Tensor,
    columns: tf.Tensor,
    centre: tf.Tensor,
    weights: tf.Tensor,
    bandwidth: tf.Tensor,
    noise: tf.Tensor,
    rates: tf.Tensor,
    degree: int,
) -> Factors:
    problem = Problem(*tf.unstack(columns))
    steps, _, dim, samples = noise.shape

    def T(points: tf.Tensor) -> tf.Tensor:
        u = (points - centre) / bandwidth
        rows = tf.concat([tf.ones_like(u[:1]), u], 0)
        monomials = math.prod(tf.gather(rows, factor) for factor in basis(dim, degree).factors)
        return (weights @ monomials) * tf.exp(-0.5 * tf.reduce_sum(u * u, axis=0))

    def average(values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(values, axis=1, keepdims=True)

    def step(i: tf.Tensor, packed: tf.Tensor, moments: tuple) -> tuple:
        factors, draws = _unpack(packed), tf.gather(noise, i)
        x, before = factors.draw(draws)
        d_x, d_before = state_gradients(problem, factors.slope, x, before, T(before))
        # The entropies add one to the derivative in each log scale.
        parts = [
            average(d_x),
            average(d_x * draws[0]) * factors.scale + 1,
            average(d_before),
            average(d_before * draws[1]) * factors.back_scale + 1,
            tf.matmul(d_before, x, transpose_b=True) / samples,
        ]
        count = tf.cast(i + 1, tf.float32)
        return i + 1, *adam.ascend(packed, moments, tf.concat(parts, 1), rates[i], count)

    zeros = tf.zeros_like(packed)
    return _unpack(tf.while_loop(lambda i, *_: i < steps, step, (0, packed, (zeros, zeros)))[1])
