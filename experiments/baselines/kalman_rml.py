"""Exact recursive maximum likelihood for the diagonal task, by the tangent Kalman filter.

The coordinates are independent, so each has a scalar filter and derivatives with respect to its
own entries of A and B. Arrays of shape [2, dim] hold A's row and then B's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import adam
from .diagonal_task import Task


class Gaussian(NamedTuple):
    """A law of the state, with its derivatives with respect to the parameters."""

    mean: np.ndarray  # [dim]
    variance: np.ndarray
    d_mean: np.ndarray  # [2, dim]
    d_variance: np.ndarray


class Result(NamedTuple):
    """What holds after each observation."""

    A: np.ndarray  # [steps, dim]
    B: np.ndarray
    means: np.ndarray  # Of the filter.
    variances: np.ndarray
    gradients: np.ndarray  # [steps, 2, dim], of the log predictive density.


_D_A = np.array([[1.0], [0.0]])
_D_B = np.array([[0.0], [1.0]])


def _predict(law: Gaussian, A: np.ndarray, Su: float) -> Gaussian:
    return Gaussian(
        A * law.mean,
        A**2 * law.variance + Su**2,
        A * law.d_mean + _D_A * law.mean,
        A**2 * law.d_variance + _D_A * 2 * A * law.variance,
    )


def _update(law: Gaussian, B: np.ndarray, Sv: float, y: np.ndarray) -> tuple[Gaussian, np.ndarray]:
    """Condition on y. Also return the gradient of its log predictive density."""
    error = y - B * law.mean
    d_error = -B * law.d_mean - _D_B * law.mean
    spread = B**2 * law.variance + Sv**2
    d_spread = B**2 * law.d_variance + _D_B * 2 * B * law.variance
    gain = B * law.variance / spread
    d_gain = (B * law.d_variance + _D_B * law.variance - gain * d_spread) / spread
    filtered = Gaussian(
        law.mean + gain * error,
        Sv**2 * law.variance / spread,
        law.d_mean + d_gain * error + gain * d_error,
        Sv**2 * (law.d_variance - law.variance * d_spread / spread) / spread,
    )
    return filtered, (0.5 * (error**2 / spread - 1) * d_spread - error * d_error) / spread


def run(task: Task, rate: float | Callable[[int], float], *, one_step: bool = False) -> Result:
    """Learn A and B with Adam. `rate` is a number or a function of the step, counted from one.

    `one_step` holds the previous filter fixed in the gradient: OVSMC with no particle error.
    """
    steps, dim = task.observations.shape
    theta = np.stack([task.start_A, task.start_B])
    zeros = np.zeros_like(theta)
    moments = (zeros, zeros)
    law = Gaussian(np.zeros(dim), np.full(dim, task.initial_scale**2), zeros, zeros)
    result = Result(*np.empty((4, steps, dim)), np.empty((steps, 2, dim)))
    for t, y in enumerate(task.observations):
        law, gradient = _update(law, theta[1], task.Sv, y)
        step_size = rate(t + 1) if callable(rate) else rate
        theta, moments = adam.ascend(theta, moments, gradient, step_size, t + 1)
        for history, value in zip(result, (*theta, law.mean, law.variance, gradient), strict=True):
            history[t] = value
        if one_step:
            law = law._replace(d_mean=zeros, d_variance=zeros)
        law = _predict(law, theta[0], task.Su)
    return result
