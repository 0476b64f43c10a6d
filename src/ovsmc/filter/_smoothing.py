"""`smooth`, and its way without looking ahead: forward filtering, backward sampling.

That costs O(N) a step (Dau and Chopin 2023). The forward pass keeps only the cloud at the start of
each stretch. The backward pass filters each stretch again, to the same bits, so memory is a small
fraction of steps × particles.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import UsageError, check_count, warn
from ovsmc._core._memory import check_memory
from ovsmc._core._series import Series, as_series
from ovsmc._core._xla.compile import Compiled, put_row
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._dynamics import Memory
from ovsmc._modelling._probe import Shapes
from ovsmc.filter._ahead import guide
from ovsmc.filter._ahead.coordinates import CannotLookAhead
from ovsmc.filter._ahead.glance import looks_hopeless
from ovsmc.filter._ahead.smoother import Smoother
from ovsmc.filter._backward import backward_draw, require_markov
from ovsmc.filter._health import CollapseWatch, RoundingWatch
from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import systematic
from ovsmc.filter._setup import attach, check_kinds, check_size, examine
from ovsmc.filter._step import Cloud, Observation, Sampler
from ovsmc.filter._stream import unexplained
from ovsmc.proposals import Bootstrap, Proposal
from ovsmc.results._smoothed import Smoothed

_METROPOLIS_STEPS = 3
_STRETCH = 256  # Steps between kept clouds.
_KEPT_PATHS, _KEPT_VALUES = 1000, 2**26  # For quantiles, unless more are asked for.


def smooth(
    model: StateSpaceModel,
    y: Any,
    proposal: Proposal | None = None,
    *,
    num_particles: int = 1000,
    num_paths: int | None = None,
    inputs: Any = None,
    method: str = "auto",
    seed: int | None = None,
) -> Smoothed:
    """The law of the states given all the data: `mean`, `std`, `quantiles(q)` and `paths`.

    Args:
        model: A state-space model whose transition has a density, but for coordinates that move
            without noise.
        y: Observations, `[steps]` or `[steps, observation_dim]`. NaN is missing.
        proposal: How particles move in the forward pass. Giving one means `method="particles"`.
        num_particles: The number of particles, and the least number of paths drawn backward.
        num_paths: How many paths to return. By default up to 1000, and fewer of a long record.
        inputs: Covariates, `[steps]` or `[steps, input_dim]`.
        method: `"look-ahead"`, `"particles"`, or `"auto"` to look ahead wherever that serves.
        seed: Makes the run repeatable.

    Raises:
        FilterError: If no particle can explain an observation.
    """
    check_kinds(model, proposal)
    require_markov(model, "smooth", "Use particle_filter.")
    guide.check_method(method)
    if proposal is not None and method == "look-ahead":
        raise UsageError("Looking ahead takes no proposal. Leave out one of the two arguments.")
    size, seed = check_count("num_particles", num_particles), _random.resolve_seed(seed)
    asked = 0 if num_paths is None else check_count("num_paths", num_paths, least=0)
    series = as_series(y, inputs, model.dtype.as_numpy_dtype)
    shapes = examine(model, series, size, needs="densities", noise_free=True)
    steps, dim, count = len(series.values), shapes.state_dim, max(size, asked)
    needed = asked * steps * dim * model.dtype.size
    check_memory(f"{asked:,} paths of {steps:,} steps", needed, "Lower num_paths.")
    check_size(count, dim)

    kept = max(asked, min(size, _KEPT_PATHS, _KEPT_VALUES // (steps * dim)))
    draws = np.empty((kept, steps, dim), model.dtype.as_numpy_dtype)
    mean, std, variety = np.empty((steps, dim)), np.empty((steps, dim)), np.empty(steps)
    for smoother in _smoothers(model, series, shapes, (size, count), seed, method, proposal):
        for start, states, distinct in smoother.stretches():
            part = slice(start, start + len(states))
            mean[part], std[part], variety[part] = states.mean(axis=1), states.std(axis=1), distinct
            draws[:, part] = states[:, :kept].swapaxes(0, 1)
        if (collapse := _collapse(variety, size, series)) is None:
            break
    if isinstance(smoother, _ParticleSmoother):
        smoother.warn_of_collapse()
    if collapse:
        warn(collapse, RuntimeWarning)
    mean, std = smoother.exact or (mean, std)
    RoundingWatch(model, shapes).see(series, 0, mean)
    return Smoothed(
        mean,
        std,
        pd.RangeIndex(steps, name="step") if series.index is None else series.index,
        method="look-ahead" if isinstance(smoother, Smoother) else "particles",
        paths=draws if num_paths is None else draws[:asked],
        _draws=draws,
    )


def final_cloud(
    model: StateSpaceModel,
    series: Series,
    shapes: Shapes,
    size: int,
    seed: int,
    method: str = "auto",
) -> Cloud:
    """The filter after the last observation."""
    return next(_smoothers(model, series, shapes, (size, size), seed, method)).last_cloud(size)


def _smoothers(
    model: StateSpaceModel,
    series: Series,
    shapes: Shapes,
    sizes: tuple[int, int],
    seed: int,
    method: str,
    proposal: Proposal | None = None,
) -> Iterator[Smoother | _ParticleSmoother]:
    """The forward pass, and perhaps another to try if its paths collapse.

    `sizes` counts the particles and the paths.
    """

    def ahead() -> Smoother | None:
        try:
            return Smoother(model, series, shapes, sizes[1], seed)
        except CannotLookAhead as reason:
            if method == "look-ahead":
                raise guide.refusal(model, reason) from None
            return None

    allowed = method != "particles" and proposal is None
    later = allowed and method == "auto" and looks_hopeless(model, series, shapes.state_dim)
    if allowed and not later and (smoother := ahead()):
        yield smoother
        return
    sampler = Sampler(model, proposal or Bootstrap(), shapes, sizes[0], systematic)
    attach(sampler, seed)
    yield _ParticleSmoother(sampler, series, sizes[1], seed)
    if later and (smoother := ahead()):
        yield smoother


def _collapse(variety: np.ndarray, size: int, series: Series) -> str | None:
    """`variety` is the effective number of distinct paths at each step."""
    few, worst = variety < min(20, size / 20), int(variety.argmin())
    if few.mean() <= 0.05 and not (few[worst] and variety[worst] < 2):
        return None
    return (
        f"The smoother's paths have collapsed at {few.sum():,} of {len(few):,} steps, to about "
        f"{variety[worst]:.0f} distinct at {series.describe(worst)}. There the mean is noisy and "
        "the spread too small. Raise num_particles. Common causes are a vague first state, an "
        "outlier, and a coordinate with little or no noise."
    )


class _ParticleSmoother:
    """Making one runs the forward pass."""

    exact = None

    def __init__(self, sampler: Sampler, series: Series, paths: int, seed: int) -> None:
        self._sampler, self._series, self._paths, self._seed = sampler, series, paths, seed
        self._forward, self._kept = _Forward(sampler, series, seed), {}
        widest = max(self._forward.width, paths * (1 + sampler.shapes.state_dim))
        self._stretch = int(np.clip(2**24 // widest, 1, _STRETCH))
        size, self._health = sampler.size, []
        for start in range(0, len(series.values), self._stretch):
            self._kept[start] = self._forward.loop.snapshot()
            rows = self._forward(start, self._stretch)
            weights = np.exp(rows[:, 1 + size : 1 + 2 * size])
            clouds = rows[:, 1 + 2 * size :].reshape(len(rows), size, -1)
            best = clouds[np.arange(len(rows)), weights.argmax(axis=1)]
            ess = 1 / size / np.sum(weights**2, axis=1)
            self._health.append((start, rows[:, 0].copy(), ess, best))
        self._last = _unpack(sampler, tf.constant(rows[-1]))[0]

    def warn_of_collapse(self) -> None:
        """Of the forward pass. It waits until no other smoother has taken over."""
        sampler = self._sampler
        watch = CollapseWatch(sampler.model, sampler.shapes, sampler.size, learning=False)
        for stretch in self._health:
            watch.see(self._series, *stretch)

    def last_cloud(self, size: int) -> Cloud:
        self.warn_of_collapse()
        return self._last

    def stretches(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """As `Smoother.stretches`, from the last to the first."""
        sampler, forward, stretch = self._sampler, self._forward, self._stretch
        key = _random.make_key(self._seed, "paths")
        chosen = systematic(tf.exp(self._last.log_weights), self._paths, _random.split(key, -1))
        # In any order, so that the first few paths are a fair sample.
        chosen = tf.gather(chosen, np.random.default_rng(self._seed).permutation(self._paths))
        backward = Compiled(lambda *arguments: _backward(sampler, *arguments))
        for start, snapshot in reversed(self._kept.items()):
            forward.loop.restore(snapshot)
            rows = np.concatenate([forward.current()[None], forward(start, stretch)])
            count = len(rows) - 1
            tables = [
                np.pad(table, [(0, stretch - count), (0, 0)])
                for table in (rows, self._series.inputs[start : start + count])
            ]
            chosen, taken = backward(chosen, *tables, count, _random.split(key, start))
            taken = taken.numpy()[:count]
            clouds = rows[1:, 1 + 2 * sampler.size :].reshape(count, sampler.size, -1)
            variety = [self._paths**2 / np.sum(np.bincount(row) ** 2) for row in taken]
            yield start, np.take_along_axis(clouds, taken[..., None], axis=1), np.array(variety)


class _Forward:
    """A filter whose record is the whole cloud: log predictive, ancestors, weights, particles."""

    def __init__(self, sampler: Sampler, series: Series, seed: int) -> None:
        def transition(cloud: Cloud | None, observation: Observation, key: tf.Tensor) -> Any:
            step = sampler.step(cloud, observation, key)
            ancestors = tf.range(sampler.size) if step.ancestors is None else step.ancestors
            x, log_weights, _ = step.cloud
            return step.cloud, [step.log_predictive, ancestors, log_weights, x]

        self._sampler = sampler
        self._series, self.width = series, 1 + sampler.size * (2 + sampler.shapes.state_dim)
        self.loop = Loop(
            transition, sampler, sampler.empty_cloud(), self.width, seed, purpose="smooth"
        )

    def __call__(self, start: int, count: int) -> np.ndarray:
        part = slice(start, start + count)
        values, inputs = self._series.values[part], self._series.inputs[part]
        rows = self.loop.advance_all(values, inputs)
        if len(rows) < len(values):
            raise unexplained(self._series, start + len(rows), sampler=self._sampler)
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
    """Walk the paths from row `count` back to row 0, which is the cloud before the stretch.

    Returns the particles that they took there, and in each of the other rows.
    """

    def step(t: tf.Tensor, chosen: tf.Tensor, taken: tf.Tensor) -> Any:
        cloud, ancestors = _unpack(sampler, tf.gather(rows, t))
        previous = _unpack(sampler, tf.gather(rows, t - 1))[0]
        x, parents = tf.gather(cloud.particles, chosen), tf.gather(ancestors, chosen)
        row = tf.gather(inputs, t - 1) if sampler.shapes.input_dim else None
        for i in range(_METROPOLIS_STEPS):
            draw_key = _random.split(key, t * _METROPOLIS_STEPS + i)
            parents = backward_draw(sampler.model, previous, x, parents, row, draw_key)
        return t - 1, parents, put_row(taken, t - 1, chosen)

    taken = tf.zeros([inputs.shape[0], chosen.shape[0]], tf.int32)
    return tf.while_loop(lambda t, *_: t > 0, step, (count, chosen, taken))[1:]
