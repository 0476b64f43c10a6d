"""Hold a fit against an exact log-likelihood. Nothing here imports ovsmc."""

import numpy as np
from scipy import optimize


def assert_at_maximum(result, log_likelihood, names, *, nats=0.05, spread=0.1):
    """Within `nats` of the exact maximum, with standard errors within `spread` of the exact ones.

    `log_likelihood` takes the numbers that have a standard error, in the order of `names`.
    """
    assert result.converged, result.message
    estimate = np.concatenate([np.ravel(result.params[name]) for name in names])
    errors = np.concatenate([np.ravel(result.standard_errors[name]) for name in names])
    estimate, errors = estimate[np.isfinite(errors)], errors[np.isfinite(errors)]

    def loss(z):
        return -log_likelihood(estimate + z * errors)

    found = optimize.minimize(loss, 0 * estimate, options={"eps": 1e-3, "gtol": 0.01})
    assert loss(0) - found.fun < nats
    assert abs(result.log_likelihood + loss(0)) < 4.5 * result.log_likelihood_error + 1e-3
    steps, top = 0.05 * np.eye(len(errors)), found.x
    ups = [loss(top + a) for a in steps]
    bends = np.zeros(steps.shape)
    for i, j in zip(*np.triu_indices(len(steps)), strict=True):
        both = steps[i] + steps[j]
        bends[i, j] = bends[j, i] = (loss(top + both) + loss(top - both) - 2 * found.fun) / 0.05**2
    own = np.diag(bends) / 4
    exact = np.sqrt(np.diag(np.linalg.inv((bends - own - own[:, None]) / 2)))
    assert min(ups) > found.fun - 0.01
    np.testing.assert_allclose(1 / exact, 1, atol=spread)
