"""Exact log-likelihoods of models with one autoregressive state, by quadrature on a grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats


def grid_filter(
    rho: float,
    sigma: float,
    log_emission: Callable[[np.ndarray], np.ndarray],
    points: int = 200,
    reach: float = 7.0,
) -> tuple[float, np.ndarray]:
    """The log-likelihood and the filtered means, for a state that starts from its stationary law.

    `log_emission` maps the grid, `[points]`, to `[steps, points]`. NaN rows are missing.
    """
    spread = sigma / np.sqrt(1 - rho**2)
    grid = np.linspace(-reach, reach, points) * spread
    kernel = special.softmax(stats.norm.logpdf(grid, rho * grid[:, None], sigma), axis=1)
    law = special.softmax(stats.norm.logpdf(grid, 0, spread))
    table = np.nan_to_num(log_emission(grid), nan=0.0)
    tops = table.max(axis=1, keepdims=True)
    total, means = tops.sum(), []
    for density in np.exp(table - tops):
        law = law * density
        total += np.log(law.sum())
        law /= law.sum()
        means.append(law @ grid)
        law = law @ kernel
    return float(total), np.array(means)


def volatility_filter(
    y: np.ndarray, alpha: float, sigma: float, beta: float, **grid: float
) -> tuple[float, np.ndarray]:
    """`grid_filter` for stochastic volatility."""
    column = np.asarray(y, float).reshape(-1, 1)
    return grid_filter(
        alpha, sigma, lambda x: stats.norm.logpdf(column, 0, beta * np.exp(x / 2)), **grid
    )


def volatility_maximum(y: np.ndarray, **grid: float) -> tuple[dict[str, float], float]:
    """The maximum-likelihood parameters of stochastic volatility, and the maximum."""

    def natural(free: np.ndarray) -> dict[str, float]:
        return {"alpha": special.expit(free[0]), "sigma": np.exp(free[1]), "beta": np.exp(free[2])}

    found = optimize.minimize(
        lambda free: -volatility_filter(y, **natural(free), **grid)[0],
        [4.0, -2.0, np.log(np.nanstd(y))],
        method="L-BFGS-B",
        bounds=[(-3, 7), (-5, 1), (None, None)],
        options={"eps": 1e-5},
    )
    return natural(found.x), -float(found.fun)
