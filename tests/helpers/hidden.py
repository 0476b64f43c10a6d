"""A model and a proposal with variables that checkpoint format 1 missed, or wrongly learned."""

from types import SimpleNamespace

import numpy as np
import tensorflow_probability as tfp
import tf_keras

import ovsmc

tfd = tfp.distributions


class Hidden(ovsmc.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.a = SimpleNamespace(level=ovsmc.Parameter(0.5))
        self.noise = ovsmc.Parameter(1.0, "positive")
        layers = [tf_keras.layers.Dense(n, kernel_initializer="ones") for n in (2, 1)]
        self.net = tf_keras.Sequential([tf_keras.Input([1]), *layers])
        self.frozen = tf_keras.layers.Dense(1, kernel_initializer="ones", trainable=False)
        self.frozen.build([None, 1])

    def initial(self):
        return tfd.Normal(0.0, 1.0)

    def transition(self, x):
        return tfd.Normal(0.5 * self.frozen(x), 1.0)

    def emission(self, x):
        return tfd.Normal(0.2 * self.net(x) + self.a.level, self.noise)


class Pull(ovsmc.Proposal):
    def build(self, state_dim, observation_dim):
        self.part = SimpleNamespace(gain=ovsmc.Parameter(0.1))

    def transition(self, prior, x, y):
        return tfd.Normal(prior.loc + self.part.gain * y, prior.scale)


def learner():
    return ovsmc.RML(Hidden(), Pull(), num_particles=20, seed=0)


Y = np.random.default_rng(0).normal(size=20)
