"""The variant of OVSMC for which the paper proves convergence (its Algorithm 3).

One vector θ holds the parameters of model and proposal, and takes plain gradient steps. The
gradient's particles are thrown away. Those that are kept leave from the same resampled parents,
with noise of their own and under the new θ, so they move at the start of the next call.
"""

import math
from typing import NamedTuple

import keras
import tensorflow as tf

from ovsmc.filter import Cloud, Observation, split
from ovsmc.learners import GradientRule, OnlineLearner, Update


class Carried(NamedTuple):
    parents: tf.Tensor  # Resampled, and waiting to move past `y`.
    y: tf.Tensor
    total: tf.Tensor  # The sum of the gradients.


class ModifiedGradient(GradientRule):
    """For a float32 model of one state and one complete observation."""

    learns_proposal = True

    def start(self):
        count = sum(variable.shape.num_elements() for variable in self.variables)
        return Carried(tf.zeros([self.sampler.size, 1]), tf.zeros(1), tf.zeros(count, tf.float64))

    def step(self, cloud, carried, observation, key):
        size = self.sampler.size
        kept = Cloud(carried.parents, tf.fill([size], -math.log(size)))
        if cloud is not None:
            last = Observation(carried.y, observation.observed, None)
            kept = self.sampler.step(kept, last, split(key, 0), resample=False).cloud
        with tf.GradientTape() as tape:
            step = self.sampler.step(kept, observation, split(key, 1))
        parts = tape.gradient(step.log_predictive, self.variables, unconnected_gradients="zero")
        gradient = tf.concat([tf.reshape(part, [-1]) for part in parts], 0)
        total = carried.total + tf.cast(gradient, tf.float64)
        return Update(step, gradient, Carried(step.parents, observation.y, total))


def modified_ovsmc(model, proposal, particles, rate):
    """`rate` is a number or a Keras schedule."""
    options = {"model_optimizer": keras.optimizers.SGD(rate), "gradient_guard": False}
    return OnlineLearner(model, ModifiedGradient(), proposal, num_particles=particles, **options)
