"""Independent truth for the tests. Nothing here imports ovsmc."""

import numpy as np
from scipy import stats


def joint_gaussian(A, B, Q, R, mean, covariance, steps):
    """The joint law of all states, then all observations, with no recursion over data."""
    d = len(A)
    powers = [np.linalg.matrix_power(A, k) for k in range(steps)]
    mixing = np.block(
        [
            [powers[t - s] if s <= t else np.zeros((d, d)) for s in range(steps)]
            for t in range(steps)
        ]
    )
    noise = np.kron(np.eye(steps), Q)
    noise[:d, :d] = covariance
    states = mixing @ noise @ mixing.T
    both = np.vstack([np.eye(steps * d), np.kron(np.eye(steps), B)])
    joint = both @ states @ both.T
    joint[steps * d :, steps * d :] += np.kron(np.eye(steps), R)
    return both @ mixing[:, :d] @ mean, joint


def condition(law, y):
    """The log-likelihood of `y`, and the mean and std of every state and observation given it."""
    mean, covariance = law
    states = len(mean) - y.size
    seen = states + np.flatnonzero(~np.isnan(y.ravel()))
    values, block = y.ravel()[seen - states], covariance[np.ix_(seen, seen)]
    gain = np.linalg.solve(block, covariance[seen]).T
    given = mean + gain @ (values - mean[seen])
    std = np.sqrt(np.maximum(np.diag(covariance - gain @ covariance[seen]), 0))
    parts = [
        v[part].reshape(len(y), -1)
        for part in (slice(states), slice(states, None))
        for v in (given, std)
    ]
    return stats.multivariate_normal(mean[seen], block).logpdf(values), *parts


def assert_mean_is(samples, truth, *, sigmas=4.5, axis=0):
    """The mean of independent samples is `truth`, within that many standard errors."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=axis, ddof=1) / np.sqrt(samples.shape[axis])
    limit = stats.t.isf(stats.norm.sf(sigmas), samples.shape[axis] - 1)
    gap = np.abs(samples.mean(axis=axis) - truth)
    assert np.all(gap <= limit * error + 1e-6), f"off by {np.max(gap / (error + 1e-12)):.1f} errors"
