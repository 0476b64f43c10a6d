"""Kernel ridge regression with a Gaussian kernel, in float64 because the ridge may be tiny."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

# Kernel matrices are made this many rows at a time, to stay in the processor's cache.
_BLOCK = 40


class Regression(NamedTuple):
    """The function `x ↦ Σⱼ weights[j]·exp(-‖x - centres[j]‖² / (2·bandwidth²))`."""

    centres: np.ndarray  # [samples, dim]
    weights: np.ndarray  # [samples, outputs]
    bandwidth: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        blocks = _log_kernel(points, self.centres, self.bandwidth)
        return np.vstack([np.exp(block, out=block) @ self.weights for block in blocks])

    def widening(self, points: np.ndarray) -> np.ndarray:
        """The function's derivative in the log bandwidth, at fixed weights."""
        blocks = _log_kernel(points, self.centres, self.bandwidth)
        return -2 * np.vstack([(block * np.exp(block)) @ self.weights for block in blocks])

    def expectation(self, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The function's exact mean under a diagonal Gaussian."""
        width = self.bandwidth**2 + scale**2
        kernel = np.exp(-0.5 * ((self.centres - mean) ** 2 / width).sum(axis=1))
        return np.prod(self.bandwidth / np.sqrt(width)) * kernel @ self.weights


def zero(samples: int, dim: int, outputs: int) -> Regression:
    return Regression(np.zeros((samples, dim)), np.zeros((samples, outputs)), 1.0)


def fit(
    points: np.ndarray, targets: np.ndarray, count: int, bandwidth: float, ridge: float
) -> tuple[Regression, float]:
    """Solve `(K + ridge·I)·weights = targets` on the first `count` points.

    Also returns the derivative, in the log bandwidth, of the summed squared error on the rest.
    """
    centres, held_out = points[:count], points[count:]
    kernel = np.empty((count, count))
    for i, block in enumerate(_log_kernel(centres, centres, bandwidth, upper=True)):
        kernel[i * _BLOCK : (i + 1) * _BLOCK, i * _BLOCK :] = np.exp(block, out=block)
    kernel.flat[:: count + 1] += ridge
    # LAPACK reads one triangle only, and takes the transpose without a copy.
    factor = cho_factor(kernel.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(values: np.ndarray) -> Regression:
        weights = cho_solve(factor, values, check_finite=False)
        return Regression(centres, np.ascontiguousarray(weights), bandwidth)

    fitted = solve(targets[:count])
    change = fitted.widening(held_out) - solve(fitted.widening(centres))(held_out)
    return fitted, 2 * np.sum((fitted(held_out) - targets[count:]) * change)


def _log_kernel(
    a: np.ndarray, b: np.ndarray, bandwidth: float, upper: bool = False
) -> Iterator[np.ndarray]:
    """Blocks of rows of `-‖aᵢ - bⱼ‖² / (2·bandwidth²)`; if `upper`, from the diagonal onwards."""
    left = np.column_stack([a, -0.5 * (a * a).sum(axis=1), np.ones(len(a))]) / bandwidth**2
    right = np.column_stack([b, np.ones(len(b)), -0.5 * (b * b).sum(axis=1)]).T.copy()
    for row in range(0, len(a), _BLOCK):
        yield left[row : row + _BLOCK] @ right[:, row if upper else 0 :]
