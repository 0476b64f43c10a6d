"""Any model with one state, by quadrature. Nothing here imports ovsmc."""

from typing import NamedTuple

import numpy as np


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
