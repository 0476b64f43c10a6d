"""A gradient rule as a user would write it."""

import tensorflow as tf

from ovsmc.learners import GradientRule, Update


class TwoSteps(GradientRule):
    """The mean of this observation's one-step gradient and the last one's."""

    def start(self):
        return {"last": [tf.zeros_like(variable) for variable in self.variables]}

    def step(self, cloud, carried, observation, key):
        step = self.sampler.step(cloud, observation, key)
        with tf.GradientTape() as tape:
            terms = self.sampler.log_joint(step.parents, step.cloud.particles, observation)
            target = tf.reduce_sum(step.weights * terms)
        now = tape.gradient(target, self.variables)
        gradient = [(a + b) / 2 for a, b in zip(now, carried["last"], strict=True)]
        return Update(step, gradient, {"last": now})
