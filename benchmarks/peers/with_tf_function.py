"""OVSMC as one `tf.function` call for each observation."""

import keras
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from _peer import ALPHA, BETA, FEW, SIGMA, serve, start_weights

Normal = tfp.distributions.Normal


def prepare(size, y):
    theta = tf.Variable(np.log([ALPHA / (1 - ALPHA), SIGMA, BETA]), dtype=tf.float32)
    lam = [tf.Variable(w) for w in start_weights()]
    particles, weights = tf.Variable(tf.zeros(size)), tf.Variable(tf.fill([size], 1 / size))
    optimizers = keras.optimizers.Adam(1e-3), keras.optimizers.Adam(1e-3)
    optimizers[0].build(lam)
    optimizers[1].build([theta])

    def log_mean_weight(count, y):
        uniforms = tf.random.uniform([count])
        parents = tf.gather(particles, tf.searchsorted(tf.cumsum(weights)[:-1], uniforms))
        prior = Normal(tf.sigmoid(theta[0]) * parents, tf.exp(theta[1]))
        features = tf.stack([parents, tf.fill([count], y), tf.ones(count)], axis=1)
        a, b = (
            tf.linalg.matvec(tf.nn.relu(features @ lam[0][k]), lam[1][k, 1:]) + lam[1][k, 0]
            for k in (0, 1)
        )
        loc, scale = tf.stop_gradient(prior.loc), tf.stop_gradient(prior.scale)
        proposal = Normal(loc + scale * a, scale * tf.exp(b))
        x = proposal.loc + proposal.scale * tf.random.normal([count])
        log_weights = prior.log_prob(x) - proposal.log_prob(x)
        log_weights += Normal(0.0, tf.exp(theta[2] + x / 2)).log_prob(y)
        return tfp.math.reduce_logmeanexp(log_weights), x, log_weights

    @tf.function
    def step(y):
        for optimizer, variables, count in zip(
            optimizers, (lam, [theta]), (FEW, size), strict=True
        ):
            with tf.GradientTape() as tape:
                value, x, log_weights = log_mean_weight(count, y)
                loss = -value
            optimizer.apply(tape.gradient(loss, variables), variables)
        particles.assign(x)
        weights.assign(tf.nn.softmax(log_weights))
        return value

    rows = tf.unstack(y)
    return lambda: np.sum([step(row).numpy() for row in rows])


serve(prepare)
