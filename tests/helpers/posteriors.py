"""Exact posteriors on a grid of parameter values. Nothing here imports ovsmc."""

import numpy as np
from scipy.special import logsumexp


def scalar_kalman(y, A, B, Su, Sv, mean, variance):
    """The log-likelihood, and each step's filtered mean and variance. The parameters broadcast."""
    total, means, variances = 0.0, [], []
    for t, value in enumerate(y):
        if t:
            mean, variance = A * mean, A**2 * variance + Su**2
        if not np.isnan(value):
            spread, error = B**2 * variance + Sv**2, value - B * mean
            total = total - (error**2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = mean + variance * B / spread * error, variance * Sv**2 / spread
        means.append(mean)
        variances.append(variance)
    return total, means, variances


def scalar_smoother(means, variances, A, Su):
    """Rauch, Tung and Striebel's pass over what `scalar_kalman` gave."""
    means, variances = list(means), list(variances)
    for t in reversed(range(len(means) - 1)):
        predicted = A**2 * variances[t] + Su**2
        gain = A * variances[t] / predicted
        means[t] = means[t] + gain * (means[t + 1] - A * means[t])
        variances[t] = variances[t] + gain**2 * (variances[t + 1] - predicted)
    return means, variances


class Grid:
    """The midpoints of `points` cells for each parameter, between the ends given by name."""

    def __init__(self, points=200, **ends):
        widths = {name: (high - low) / points for name, (low, high) in ends.items()}
        axes = [ends[name][0] + width * (np.arange(points) + 0.5) for name, width in widths.items()]
        self.values = dict(zip(ends, np.meshgrid(*axes, indexing="ij"), strict=True))
        self._log_cell = np.log(list(widths.values())).sum()

    def weigh(self, log_joint):
        """By the log of prior times likelihood at each point."""
        total = logsumexp(log_joint)
        self.weights, self.log_evidence = np.exp(log_joint - total), total + self._log_cell
        return self

    def moments(self, mean, variance=0.0):
        """The mean and standard deviation of a mixture with these moments at each point."""
        centre = np.sum(self.weights * mean)
        return centre, np.sqrt(np.sum(self.weights * (variance + (mean - centre) ** 2)))


def assert_matches(post, grid):
    """Means and evidence within 4.5 of their stated errors, and spreads within 4.5 of theirs."""
    assert post.converged, post.message
    assert abs(post.log_evidence - grid.log_evidence) < 4.5 * post.log_evidence_error < 0.2
    for name, values in grid.values.items():
        (mean, std), draws = grid.moments(values), post.draws[name]
        kurtosis = np.sum(grid.weights * ((values - mean) / std) ** 4)
        error = 1 / np.sqrt(post.effective_size)
        assert abs(draws.mean() - mean) < 4.5 * error * std, name
        assert abs(draws.std() / std - 1) < 4.5 * error * np.sqrt(kurtosis - 1) / 2 + 0.01, name
