"""Linear Gaussian models with their exact joint laws, and repeated runs that compile once."""

import numpy as np
from helpers.references import joint_gaussian
from scipy import linalg

import ovsmc
from ovsmc.models import LinearGaussian

SCALAR = {"A": 0.8, "B": 1.0, "Su": 0.5, "Sv": 0.6}
DENSE = {
    "A": np.array([[0.7, 0.3], [-0.2, 0.5]]),
    "B": np.array([[1.0, 0.0], [0.5, -1.0], [0.2, 0.7]]),
    "Su": np.array([[0.6, 0.3], [0.0, 0.4]]),
    "Sv": np.array([[0.9, 0.4, -0.3], [0.0, 0.8, 0.2], [0.0, 0.0, 1.1]]),
}


def exact_law(values, steps):
    A, B, Su, Sv = (np.atleast_2d(values[name]) for name in ("A", "B", "Su", "Sv"))
    start = linalg.solve_discrete_lyapunov(A, Su.T @ Su)
    return joint_gaussian(A, B, Su.T @ Su, Sv.T @ Sv, np.zeros(len(A)), start, steps)


def linear_case(values, steps, **options):
    """A model, a record with whole and partial gaps, and their joint law."""
    law, dim = exact_law(values, steps), len(np.atleast_2d(values["B"]))
    y = np.random.default_rng(0).multivariate_normal(*law)[-steps * dim :].reshape(steps, dim)
    y[2::7], y[4::5, 0] = np.nan, np.nan
    return LinearGaussian(**values, **options), y, law


def filter_runs(model, y, proposal=None, *, runs=60, size=500, scheme="systematic", threshold=1.0):
    """What `particle_filter` returns for seeds 0, 1, 2..."""
    running = ovsmc.ParticleFilter(
        model, proposal, num_particles=size, resampling=scheme, ess_threshold=threshold, seed=0
    )
    return [running.reset(seed=seed) or running.run(y) for seed in range(runs)]
