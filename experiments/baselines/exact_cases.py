"""Simulated records with a model that starts several times off, and their exact likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import optimize, special

import ovsmc
from baselines.quadrature import grid_filter
from baselines.simulation import autoregression


class Case(NamedTuple):
    """`log_likelihood` takes the learned values, flattened in the model's order."""

    model: ovsmc.StateSpaceModel
    y: np.ndarray
    inputs: np.ndarray | None
    truth: np.ndarray
    log_likelihood: Callable[[np.ndarray], float]

    def flatten(self, values: dict[str, Any]) -> np.ndarray:
        learned = (name for name in values if getattr(self.model, name).trainable)
        return np.concatenate([np.ravel(values[name]) for name in learned])

    def nats_short(self, estimate: np.ndarray) -> float:
        found = optimize.minimize(
            lambda values: -self.log_likelihood(values) / len(self.y),
            self.truth,
            method="L-BFGS-B",
            options={"eps": 1e-6, "ftol": 1e-8, "gtol": 1e-4},
            bounds=[(value - abs(value) / 2, value + abs(value) / 2) for value in self.truth],
        )
        return -found.fun * len(self.y) - self.log_likelihood(estimate)


def kalman(y: np.ndarray, A: np.ndarray, Su: np.ndarray, Sv: np.ndarray, first: float) -> float:
    """For B = I, diagonal noises, and a first state N(0, first²·I)."""
    eye = np.eye(len(A))
    mean, covariance, total, settled = np.zeros(len(A)), first**2 * eye, 0.0, False
    for row in y:
        if not settled:
            precision = np.linalg.inv(covariance + np.diag(Sv**2))
            gain, constant = covariance @ precision, np.linalg.slogdet(precision / 2 / np.pi)[1]
            ahead = A @ (eye - gain) @ covariance @ A.T + np.diag(Su**2)
            covariance, settled = ahead, np.allclose(ahead, covariance, rtol=1e-12, atol=0)
        error = row - mean
        total += constant - error @ precision @ error
        mean = A @ (mean + gain @ error)
    return float(total / 2)


def local_level(steps: int, rng: np.random.Generator) -> Case:
    y = rng.normal(0, 0.3, (steps, 1)).cumsum(axis=0) + rng.normal(0, 1, (steps, 1))
    model = ovsmc.models.LinearGaussian(1, 1, 1.5, 0.25, initial_scale=1, learn=("Su", "Sv"))
    return Case(model, y, None, np.array([0.3, 1]), lambda v: kalman(y, np.eye(1), v[:1], v[1:], 1))


def three_dimensions(steps: int, rng: np.random.Generator) -> Case:
    A = np.array([[0.8, 0.2, -0.1], [-0.2, 0.7, 0.1], [0.1, -0.15, 0.9]])
    Su, Sv = np.array([0.5, 0.8, 0.4]), np.array([0.6, 0.5, 0.7])
    states = [rng.normal(size=3)]
    for noise in rng.normal(0, Su, (steps - 1, 3)):
        states.append(A @ states[-1] + noise)
    y = states + rng.normal(0, Sv, (steps, 3))
    model = ovsmc.models.LinearGaussian(0.2 * np.eye(3), 1, [2] * 3, [2] * 3, initial_scale=1)
    truth = np.concatenate([A.ravel(), Su, Sv])
    return Case(model, y, None, truth, lambda v: kalman(y, v[:9].reshape(3, 3), v[9:12], v[12:], 1))


def noisy_autoregression(steps: int, rng: np.random.Generator) -> Case:
    y = (autoregression(0.8, 0.5, steps, rng) + rng.normal(0, 0.5, steps))[:, None]

    def log_likelihood(v: np.ndarray) -> float:
        return kalman(y, v[None, :1], v[1:2], v[2:], v[1] / np.sqrt(1 - v[0] ** 2))

    model = ovsmc.models.LinearGaussian(0.3, 1.0, 1.0, 1.0)
    return Case(model, y, None, np.array([0.8, 0.5, 0.5]), log_likelihood)


class Counts(ovsmc.StateSpaceModel):
    def __init__(self) -> None:
        super().__init__()
        self.rho = ovsmc.Parameter(0.2, "unit_interval")
        self.sigma = ovsmc.Parameter(1.2, "positive")
        self.level, self.slope = ovsmc.Parameter(0.0), ovsmc.Parameter(0.0)

    def initial(self) -> Any:
        return tfp.distributions.Normal(0.0, self.sigma / tf.sqrt(1 - self.rho**2))

    def transition(self, x: tf.Tensor) -> Any:
        return tfp.distributions.Normal(self.rho * x, self.sigma)

    def emission(self, x: tf.Tensor, inputs: tf.Tensor) -> Any:
        return tfp.distributions.Poisson(log_rate=x + self.level + self.slope * inputs[0])


def counts(steps: int, rng: np.random.Generator) -> Case:
    z = rng.normal(size=(steps, 1))
    y = rng.poisson(np.exp(autoregression(0.65, 0.3, steps, rng)[:, None] + 1.5 + 0.5 * z))

    def log_likelihood(v: np.ndarray) -> float:
        def log_emission(x: np.ndarray) -> np.ndarray:
            log_rate = x + v[2] + v[3] * z
            return y * log_rate - np.exp(log_rate) - special.gammaln(y + 1)

        return grid_filter(v[0], v[1], log_emission, points=80)[0]

    return Case(Counts(), y, z, np.array([0.65, 0.3, 1.5, 0.5]), log_likelihood)
