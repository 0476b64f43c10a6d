"""Forward filtering, backward sampling, at O(N) a step (Dau and Chopin 2023).

The forward pass keeps only the cloud at the start of each stretch. The backward pass filters each
stretch again, to the same bits, so memory is a small fraction of steps × particles.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._compile import Compiled, put_row
from ovsmc._core._errors import check_count
from ovsmc._core._series import Series, as_series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._dynamics import Memory
from ovsmc.filter._backward import backward_draw, require_markov
from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import systematic
from ovsmc.filter._setup import attach, check_kinds, examine
from ovsmc.filter._step import Cloud, Observation, Sampler
from ovsmc.filter._stream import unexplained
from ovsmc.proposals import Bootstrap, Proposal
from ovsmc.results._smoothed import Smoothed

_METROPOLIS_STEPS = 3
_STRETCH = 256  # Steps between kept clouds.


def smooth(
    model: StateSpaceModel,
    y: Any,
    proposal: Proposal | None = None,
    *,
    num_particles: int = 1000,
    inputs: Any = None,
    seed: int | None = None,
) -> Smoothed:
    """The `mean` and `std` of each state given all the data, each `[steps, state_dim]`.

    Args:
        model: A state-space model whose transition has a density.
        y: Observations, `[steps]` or `[steps, observation_dim]`. NaN is missing.
        proposal: How particles move in the forward pass; `Bootstrap()` by default.
        num_particles: The number of particles, and of paths drawn backward.
        inputs: Covariates, `[steps]` or `[steps, input_dim]`.
        seed: Makes the run repeatable.

    Raises:
        FilterError: If no particle can explain an observation.
    """
    check_kinds(model, proposal)
    require_markov(model, "smooth", "Use particle_filter.")
    size, seed = check_count("num_particles", num_particles), _random.resolve_seed(seed)
    series = as_series(y, inputs, model.dtype.as_numpy_dtype)
    shapes = examine(model, series, size, needs="densities")
    sampler = Sampler(model, proposal or Bootstrap(), shapes, size, systematic)
    attach(sampler, seed)
    forward, steps = _Forward(sampler, series, seed), len(series.values)
    stretch = int(np.clip(2**24 // forward.width, 1, _STRETCH))
    starts = range(0, steps, stretch)
    kept = []
    for start in starts:
        kept.append(forward.loop.snapshot())
        last = forward(start, stretch)[-1]

    key = _random.split(_random.make_key(seed), -1)  # The filter's keys count up from zero.
    cloud = _unpack(sampler, tf.constant(last))[0]
    chosen = systematic(tf.exp(cloud.log_weights), sampler.size, _random.split(key, -1))
    backward = Compiled(lambda *arguments: _backward(sampler, *arguments))
    moments = np.empty((steps, 2, sampler.shapes.state_dim))
    for start, snapshot in zip(reversed(starts), reversed(kept), strict=True):
        forward.loop.restore(snapshot)
        rows = np.concatenate([forward.current()[None], forward(start, stretch)])
        count = len(rows) - 1
        tables = [
            np.pad(table, [(0, stretch - count), (0, 0)])
            for table in (rows, series.inputs[start : start + count])
        ]
        chosen, found = backward(chosen, *tables, count, _random.split(key, start))
        moments[start : start + count] = found.numpy()[:count]
    index = pd.RangeIndex(steps, name="step") if series.index is None else series.index
    return Smoothed(moments[:, 0], moments[:, 1], index)


class _Forward:
    """A filter whose record is the whole cloud: log predictive, ancestors, weights, particles."""

    def __init__(self, sampler: Sampler, series: Series, seed: int) -> None:
        def transition(cloud: Cloud | None, observation: Observation, key: tf.Tensor) -> Any:
            step = sampler.step(cloud, observation, key)
            ancestors = tf.range(sampler.size) if step.ancestors is None else step.ancestors
            x, log_weights, _ = step.cloud
            return step.cloud, [step.log_predictive, ancestors, log_weights, x]

        self._series, self.width = series, 1 + sampler.size * (2 + sampler.shapes.state_dim)
        self.loop = Loop(transition, sampler, sampler.empty_cloud(), self.width, seed)

    def __call__(self, start: int, count: int) -> np.ndarray:
        part = slice(start, start + count)
        values, inputs = self._series.values[part], self._series.inputs[part]
        rows = self.loop.advance_all(values, inputs)
        if len(rows) < len(values):
            raise unexplained(self._series, start + len(rows))
        return rows

    def current(self) -> np.ndarray:
        """The record of the cloud that the loop holds, without its ancestors."""
        x, log_weights, _ = self.loop.state
        return np.concatenate([np.zeros(1 + x.shape[0]), log_weights.numpy(), x.numpy().ravel()])


def _unpack(sampler: Sampler, row: tf.Tensor) -> tuple[Cloud, tf.Tensor]:
    size, dtype = sampler.size, sampler.model.dtype
    _, ancestors, log_weights, particles = tf.split(row, [1, size, size, -1])
    particles = tf.reshape(tf.cast(particles, dtype), [size, -1])
    return Cloud(particles, tf.cast(log_weights, dtype), Memory()), tf.cast(ancestors, tf.int32)


def _backward(
    sampler: Sampler,
    chosen: tf.Tensor,
    rows: tf.Tensor,
    inputs: tf.Tensor,
    count: tf.Tensor,
    key: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Walk the paths from row `count` back to row 0, which is the cloud before the stretch."""

    def step(t: tf.Tensor, chosen: tf.Tensor, moments: tf.Tensor) -> Any:
        cloud, ancestors = _unpack(sampler, tf.gather(rows, t))
        previous = _unpack(sampler, tf.gather(rows, t - 1))[0]
        x, parents = tf.gather(cloud.particles, chosen), tf.gather(ancestors, chosen)
        row = tf.gather(inputs, t - 1) if sampler.shapes.input_dim else None
        for i in range(_METROPOLIS_STEPS):
            draw_key = _random.split(key, t * _METROPOLIS_STEPS + i)
            parents = backward_draw(sampler.model, previous, x, parents, row, draw_key)
        mean, variance = tf.nn.moments(tf.cast(x, tf.float64), axes=[0])
        return t - 1, parents, put_row(moments, t - 1, tf.stack([mean, tf.sqrt(variance)]))

    moments = tf.zeros([inputs.shape[0], 2, sampler.shapes.state_dim], tf.float64)
    return tf.while_loop(lambda t, *_: t > 0, step, (count, chosen, moments))[1:]
