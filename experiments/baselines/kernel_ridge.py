"""Kernel ridge regression with a Gaussian kernel, for points much closer than its bandwidth.

For points u and v, centred and measured in bandwidths, the kernel is the sum over all powers p of
`φₚ(u)·φₚ(v)`, where `φₚ(u) = exp(-‖u‖²/2)·uᵖ/√p!`. Terms far below the ridge cannot move the fit,
so the series stops there, and a regression on a few hundred features replaces the kernel matrix.
"""

from functools import cache
from itertools import combinations_with_replacement, count
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import factorial, gammainc

# The largest mean eigenvalue of the kernel matrix's part that is left out, in ridges.
_NEGLIGIBLE = 0.01


class Basis(NamedTuple):
    """The powers p up to a degree."""

    factors: np.ndarray  # [degree, features]: whose product is uᵖ, as indices into (1, *u).
    powers: np.ndarray  # [features, dim]
    factorials: np.ndarray  # [features]: p!.


@cache
def basis(dim: int, degree: int) -> Basis:
    factors = np.array(list(combinations_with_replacement(range(dim + 1), degree)))
    powers = (factors[..., None] == np.arange(1, dim + 1)).sum(axis=1)
    return Basis(factors.T.copy(), powers, factorial(powers).prod(axis=1))


class Regression(NamedTuple):
    """The function `x ↦ Σₚ weights[p]·exp(-‖u‖²/2)·uᵖ` of `u = (x - centre) / bandwidth`."""

    centre: np.ndarray  # [dim]
    weights: np.ndarray  # [features, outputs]
    bandwidth: float
    degree: int

    @property
    def basis(self) -> Basis:
        return basis(len(self.centre), int(self.degree))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return _features((points - self.centre) / self.bandwidth, self.basis).T @ self.weights

    def expectation(self, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The function's exact mean under a diagonal Gaussian."""
        mean, variance = (mean - self.centre) / self.bandwidth, (scale / self.bandwidth) ** 2
        # The factor exp(-u²/2) turns one Gaussian into a multiple of a narrower one.
        shrink = 1 / (1 + variance)
        moments = [np.sqrt(shrink) * np.exp(-0.5 * shrink * mean**2)]
        for k in range(self.degree):
            moments.append(shrink * (mean * moments[k] + k * variance * moments[k - 1]))
        return np.take_along_axis(np.array(moments), self.basis.powers, 0).prod(1) @ self.weights


def zero(dim: int, outputs: int) -> Regression:
    return Regression(np.zeros(dim), np.zeros((dim + 1, outputs)), 1.0, 1)


def fit(
    points: np.ndarray, targets: np.ndarray, size: int, bandwidth: float, ridge: float
) -> tuple[Regression, float]:
    """Regress on the first `size` points, as `(K + ridge·I)⁻¹·targets` does.

    Also returns the derivative, in the log bandwidth, of the summed squared error on the rest.
    """
    centre = points[:size].mean(axis=0)
    u = (points - centre) / bandwidth
    square = (u * u).sum(axis=1, keepdims=True)
    degree = _degree(square[:size], len(centre), ridge)
    terms = basis(len(centre), degree)
    features = _features(u, terms)
    used = features[:, :size]
    penalty = np.diag(ridge * terms.factorials)
    factor = cho_factor(used @ used.T + penalty, check_finite=False)
    weights = cho_solve(factor, used @ targets[:size], check_finite=False)
    errors = features.T @ weights - targets

    # Widening multiplies φₚ by ‖u‖² - |p|, which moves the fit directly and through its weights.
    order = terms.powers.sum(axis=1, keepdims=True)
    direct = square * (errors + targets) - features.T @ (order * weights)
    # `used @ errors` is `-penalty @ weights`, by the normal equations.
    pull = used @ (square * errors + direct)[:size] + order * (penalty @ weights)
    change = direct[size:] - features[:, size:].T @ cho_solve(factor, pull, check_finite=False)
    return Regression(centre, weights, bandwidth, degree), 2 * np.sum(errors[size:] * change)


def _degree(square: np.ndarray, dim: int, ridge: float) -> int:
    """Where to stop the series, for points of these squared norms."""
    # The diagonal's terms of each degree are Poisson probabilities with mean ‖u‖². Nearly all of
    # the trace left out falls on the powers of the next degree.
    means = (gammainc(k + 1, square).sum() / comb(dim + k, k + 1) for k in count(1))
    return next(k for k, mean in enumerate(means, 1) if mean < _NEGLIGIBLE * ridge)


def _features(u: np.ndarray, terms: Basis) -> np.ndarray:
    """`exp(-‖u‖²/2)·uᵖ` as [features, samples]."""
    rows = np.ones((u.shape[1] + 1, len(u)))
    rows[1:] = u.T
    features = (rows * np.exp(-0.5 * (u * u).sum(axis=1)))[terms.factors[0]]
    for factor in terms.factors[1:]:
        features *= rows[factor]
    return features
