"""This library, with its default proposal and optimizers, and the history kept."""

import sys

from _peer import ALPHA, BETA, SIGMA, serve

import ovsmc


def prepare(particles, y):
    method, resampling = sys.argv[3:]
    model = ovsmc.models.StochasticVolatility(ALPHA, SIGMA, BETA)
    learner = getattr(ovsmc, method)(model, num_particles=particles, resampling=resampling, seed=0)
    return lambda: learner.run(y, progress=False).log_likelihood


serve(prepare)
