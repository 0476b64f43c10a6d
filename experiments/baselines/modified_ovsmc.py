"""The variant of OVSMC for which the paper proves convergence (its Algorithm 3).

One vector θ holds the parameters of model and proposal, and takes plain gradient steps. The
gradient's particles get noise of their own, and are thrown away.
"""

import math

import numpy as np
import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._gradients import gradients, pack, unpack, watching
from ovsmc._core._xla.compile import Compiled
from ovsmc._modelling._dynamics import Memory
from ovsmc._modelling._probe import probe
from ovsmc.filter._resampling import multinomial
from ovsmc.filter._step import Cloud, Observation, Sampler
from ovsmc.learners._algorithm import divide_variables

_CHUNK = 4096


class ModifiedOVSMC:
    """For a float32 model of complete, one-dimensional observations."""

    def __init__(self, model, proposal, particles):
        shapes = probe(model, np.zeros(0))
        proposal._attach(model, shapes)
        self.model, self.proposal = model, proposal
        # Resampling happens below, so that two steps can leave from the same particles.
        self._sampler = Sampler(model, proposal, shapes, particles, None)
        self._variables = [v for part in divide_variables(self._sampler) for v in part.values()]
        self._compiled = Compiled(self._run)

    def start(self, rng):
        """Draw the proposal's weights, and return particles for the time before the record."""
        self.proposal._initialize(rng)
        return np.zeros((self._sampler.size, self._sampler.shapes.state_dim), np.float32)

    def advance(self, x, y, rates, rng):
        """Take a step for each rate. `y` holds one more observation, since a step looks ahead.

        Returns the resampled particles and the sum of the gradients. Rates of zero freeze θ.
        """
        rows, total = np.float32([y[:-1], y[1:], rates]).T, 0.0
        for start in range(0, len(rows), _CHUNK):
            part = rows[start : start + _CHUNK]
            padded = np.pad(part, [(0, _CHUNK - len(part)), (0, 0)])
            key = rng.integers(2**64, dtype=np.uint64)
            x, gradient = self._compiled(x, padded, np.int32(len(part)), key)
            total += gradient.numpy()
        return x, total

    def _run(self, x, rows, count, key):
        def body(t, x, total):
            x, gradient = self._step(x, *tf.unstack(tf.gather(rows, t)), _random.split(key, t))
            return t + 1, x, total + gradient

        start = tf.constant(0), x, tf.zeros_like(pack(self._variables, tf.float32))
        return tf.while_loop(lambda t, *_: t < count, body, start)[1:]

    def _step(self, x, y, next_y, rate, key):
        moved = self._move(x, y, _random.split(key, 0))
        ancestors = multinomial(moved.weights, self._sampler.size, _random.split(key, 1))
        x = tf.gather(moved.cloud.particles, ancestors)
        with watching(self._variables) as tape:
            bound = self._move(x, next_y, _random.split(key, 2)).log_predictive
        gradient = pack(gradients(tape, bound, self._variables), tf.float32)
        for variable, part in zip(self._variables, unpack(gradient, self._variables), strict=True):
            variable.assign_add(rate * part)
        return x, gradient

    def _move(self, x, y, key):
        size = self._sampler.size
        cloud = Cloud(x, tf.fill([size], -math.log(size)), Memory())
        return self._sampler.step(cloud, Observation(y[None], tf.constant([True]), None), key)
