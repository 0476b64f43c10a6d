"""The matrix products of the neural case alone: the N particles' and the lineages', both ways."""

import numpy as np
import tensorflow as tf
from _peer import STATE, UNITS, serve

HIDDEN = 2 * (STATE + 1)
MODEL = [(STATE, UNITS), (UNITS, 2 * STATE), (STATE, STATE)]
PROPOSAL = [(STATE + 1, HIDDEN)] * 2 + [(HIDDEN + STATE + 1, STATE), (HIDDEN, STATE)]


def prepare(particles, y):
    lineages = max(particles // 8, 32)
    sides = [(b, a, particles) for a, b in MODEL + PROPOSAL]
    sides += [side for a, b in MODEL for side in ((b, a, lineages), (a, lineages, b))]
    sides.append((UNITS, 2 * STATE, lineages))
    rng = np.random.default_rng(0)
    pairs = [
        [tf.constant(rng.normal(size=s), tf.float32) for s in (side[:2], side[1:])]
        for side in sides
    ]

    @tf.function(jit_compile=True)
    def run(pairs, count):
        # Each product is carried, and depends on the step, so that none is dropped or hoisted.
        products = [a @ b for a, b in pairs]
        for t in tf.range(count):
            products = [(a + tf.cast(t, tf.float32)) @ b for a, b in pairs]
        return products

    return lambda: run(pairs, tf.constant(len(y)))[0].numpy()[0, 0]


serve(prepare)
