"""The bootstrap filter of TensorFlow Probability. It learns nothing.

It runs as a graph, because under XLA its resampling is quadratic in the particles.
"""

import tensorflow as tf
import tensorflow_probability as tfp
from _peer import ALPHA, BETA, SIGMA, serve

Normal, mcmc = tfp.distributions.Normal, tfp.experimental.mcmc


def prepare(size, y):
    @tf.function
    def run(y):
        increments = mcmc.particle_filter(
            y,
            initial_state_prior=Normal(0.0, SIGMA / (1 - ALPHA**2) ** 0.5),
            transition_fn=lambda _, x: Normal(ALPHA * x, SIGMA),
            observation_fn=lambda _, x: Normal(0.0, BETA * tf.exp(x / 2)),
            num_particles=size,
            resample_fn=mcmc.resample_independent,
            resample_criterion_fn=lambda *_, **__: True,
            unbiased_gradients=False,
            trace_fn=lambda _, results: results.incremental_log_marginal_likelihood,
            seed=(0, 0),
        )
        return tf.reduce_sum(increments)

    return lambda: run(tf.constant(y))


serve(prepare)
