"""This library on a state of several coordinates, with the history kept."""

import sys
import warnings

import keras
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from _peer import LAG, STATE, UNITS, serve

import ovsmc


class KerasNetwork(ovsmc.StateSpaceModel):
    """A user's own: the mean and the scale of two coordinates share a layer, and one is seen."""

    def __init__(self):
        super().__init__()
        keras.utils.set_random_seed(0)
        self.units = keras.layers.Dense(UNITS, "tanh")
        self.linear, self.shift, self.stretch = (
            keras.layers.Dense(2, kernel_initializer="zeros", use_bias=bias)
            for bias in (True, False, False)
        )
        self.q = ovsmc.Parameter([0.3, 0.3], "positive")
        self.r = ovsmc.Parameter(0.3, "positive")

    def initial(self):
        return tfp.distributions.Normal(tf.zeros(2), 1.0)

    def transition(self, x):
        units = self.units(x)
        mean = 0.9 * x + self.linear(x) + self.shift(units)
        return tfp.distributions.Normal(mean, self.q * tf.exp(self.stretch(units)))

    def emission(self, x):
        return tfp.distributions.Normal(x[:, :1], self.r)


def prepare(particles, y):
    warnings.filterwarnings("ignore", "With lag=0")
    options, case = {"num_particles": particles, "seed": 0}, sys.argv[3]
    if case == "lagged":
        model = ovsmc.models.NeuralStateSpace(STATE, hidden=[UNITS], seed=0)
        learner = ovsmc.OVSMC(model, ovsmc.proposals.ResidualMLP(), lag=LAG, **options)
    elif case == "keras":  # Without a lag it would diverge, so it learns slowly.
        slow = keras.optimizers.Adam(1e-5)
        learner = ovsmc.OVSMC(KerasNetwork(), model_optimizer=slow, **options)
    else:  # The paper's ten-dimensional model and proposal.
        diagonal = np.full(10, 0.7)
        model = ovsmc.models.LinearGaussian(diagonal, diagonal, 0.1, 0.25, learn=("A", "B"))
        y = model.simulate(len(y), seed=0)[1]
        learner = ovsmc.OVSMC(model, ovsmc.proposals.GaussianMLP(64, 64), **options)
    return lambda: learner.run(y, progress=False).log_likelihood


serve(prepare)
