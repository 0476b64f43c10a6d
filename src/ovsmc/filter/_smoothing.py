"""Forward filtering, backward sampling, at O(N) a step (Dau and Chopin 2023).

The forward pass keeps only the cloud at the start of each stretch. The backward pass filters each
stretch again, to the same bits, so memory is a small fraction of steps × particles.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from ovsmc import _random
from ovsmc._compile import Compiled, put_row
from ovsmc._series import Series
from ovsmc._tables import flatten
from ovsmc.filter._backward import backward_draw, require_markov
from ovsmc.filter._loop import Loop
from ovsmc.filter._particle_filter import prepare
from ovsmc.filter._resampling import systematic
from ovsmc.filter._step import Cloud, Observation, Sampler
from ovsmc.filter._stream import unexplained
from ovsmc.models import StateSpaceModel
from ovsmc.models._audit import audit
from ovsmc.models._base import Memory
from ovsmc.proposals import Proposal

_METROPOLIS_STEPS = 3
_STRETCH = 256  # Steps between kept clouds.


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed:
    """The law of each state given all the observations.

    Attributes:
        mean: `[steps, state_dim]`.
        std: `[steps, state_dim]`.
        index: The observations' pandas index, or else their positions.
    """

    mean: np.ndarray
    std: np.ndarray
    index: pd.Index

    def to_frame(self) -> pd.DataFrame:
        """A table with a column for each coordinate's mean and standard deviation."""
        return pd.DataFrame(flatten({"mean": self.mean, "std": self.std}, squeeze=True), self.index)

    def plot(self, axes: Any = None) -> Any:
        """Draw the mean with a 95% band on `axes`, a figure or an axes, and return the figure."""
        from ovsmc import plotting

        return plotting._plot_smoothed(self, axes)

    def __repr__(self) -> str:
        return "Smoothed({:,} rows, state_dim={})".format(*self.mean.shape)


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
    seed = _random.resolve_seed(seed)
    sampler, series = prepare(model, y, inputs, proposal, num_particles, "systematic", 1.0, seed)
    require_markov(model, "smooth", "Use particle_filter.")
    audit(model, sampler.shapes, series.inputs[-1], learning=False)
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
        self.loop = Loop(transition, sampler, sampler.empty_cloud(), self.width)
        self.loop.rewind(seed)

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
