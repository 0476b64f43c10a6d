"""Any model with one state, by quadrature. Nothing here imports ovsmc."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Posterior(NamedTuple):
    log_likelihood: float
    grid: np.ndarray
    weights: np.ndarray  # [steps, points]

    @property
    def mean(self):
        return self.weights @ self.grid

    @property
    def std(self):
        return np.sqrt(self.weights @ self.grid**2 - self.mean**2)

    def cdf(self, values):
        """The probability below each of `[levels, steps]` values."""
        middles = np.cumsum(self.weights, axis=1) - self.weights / 2
        pairs = zip(np.transpose(values), middles, strict=True)
        return np.transpose([np.interp(v, self.grid, row) for v, row in pairs])


def posterior(grid, initial, transition, log_emission):
    """`initial` is a density on the grid, and `transition` one of `[from, to]` or a function of the
    step that gives it. `log_emission` is `[steps, points]`, NaN where missing."""
    widths, table = np.gradient(grid), np.nan_to_num(log_emission, nan=0.0, neginf=-np.inf)
    move = transition if callable(transition) else lambda _: transition
    tops = table.max(axis=1)
    seen, total, forward = np.exp(table - tops[:, None]) * widths, tops.sum(), []
    for t, row in enumerate(seen):
        law = (forward[-1] @ move(t) if t else initial) * row
        total += np.log(law.sum())
        forward.append(law / law.sum())
    weights, later = np.array(forward), np.ones(len(grid))
    for t in reversed(range(1, len(seen))):
        later = move(t) @ (later * seen[t])
        later /= later.max()
        weights[t - 1] *= later
    return Posterior(float(total), grid, weights / weights.sum(axis=1, keepdims=True))


def filtered(grid, log_initial, log_transition, emission, y):
    """The filter in logarithms, which keeps its far tails. `emission` is a SciPy law on the grid.

    Returns each step's mean, standard deviation and log-predictive, and the lowest and highest
    normal score of its observation, which differ for a count.
    """
    law, rows = log_initial, []
    for value in y:
        law = law - special.logsumexp(law)
        level, scores = 0.0, [np.nan, np.nan]
        if not np.isnan(value):
            counts = hasattr(emission.dist, "pmf")
            for i, edge in enumerate([value - counts, value]):
                below, above = (np.exp(law) @ f(edge) for f in (emission.cdf, emission.sf))
                scores[i] = special.ndtri(below) if below < above else -special.ndtri(above)
            law = law + (emission.logpmf if counts else emission.logpdf)(value)
            law = law - (level := special.logsumexp(law))
        mean = np.exp(law) @ grid
        rows.append([mean, np.sqrt(np.exp(law) @ (grid - mean) ** 2), level, *scores])
        law = special.logsumexp(law[:, None] + log_transition, axis=0)
    return np.transpose(rows)
