"""Futures drawn from a learner's current filter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc import _random
from ovsmc._errors import DataError, check_count
from ovsmc._series import as_inputs
from ovsmc.filter._resampling import multinomial
from ovsmc.filter._setup import check_size
from ovsmc.filter._step import descend
from ovsmc.learners._engine import Engine
from ovsmc.models import StateSpaceModel
from ovsmc.models._probe import probe
from ovsmc.models._simulation import Simulator


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Equally likely futures.

    Attributes:
        states: `[num_samples, horizon, state_dim]`.
        observations: `[num_samples, horizon, observation_dim]`.
    """

    states: np.ndarray
    observations: np.ndarray

    def plot(self, axes: Any = None) -> Any:
        """Draw medians with 50% and 95% bands, and return the matplotlib figure.

        Args:
            axes: A figure to fill, or two axes: for the observations and for the states.
        """
        from ovsmc import plotting

        return plotting._plot_forecast(self, axes)

    def __repr__(self) -> str:
        return "Forecast({:,} samples, horizon={})".format(*self.states.shape)


class Forecaster:
    """Keeps its last simulator, so that a forecast after every observation compiles once."""

    def __init__(self, model: StateSpaceModel) -> None:
        self._model = model
        self._last: tuple[Any, Simulator] | None = None

    def __call__(
        self, engine: Engine | None, horizon: int, size: int, inputs: Any, seed: int | None
    ) -> Forecast:
        model, key = self._model, _random.make_key(seed)
        horizon, size = check_count("horizon", horizon), check_count("num_samples", size)
        rows = as_inputs(inputs, horizon, model.dtype.as_numpy_dtype)
        shapes = engine.sampler.shapes if engine else probe(model, rows[0])
        if rows.shape[1] != shapes.input_dim:
            raise DataError(
                f"A forecast needs future inputs of shape [{horizon}, {shapes.input_dim}], "
                f"but got {rows.shape[1]} columns."
            )
        check_size(size, shapes.state_dim + math.prod(shapes.observation))
        if self._last is None or self._last[0] != (shapes, size):
            self._last = (shapes, size), Simulator(model, shapes, size)

        start = None
        if engine and engine.loop.started:
            cloud = tf.nest.map_structure(tf.convert_to_tensor, engine.loop.state.cloud)
            chosen = multinomial(tf.exp(cloud.log_weights), size, _random.split(key, 0))
            x, memory = descend(cloud, chosen)
            start = x, model._unshare(memory, size)
        return Forecast(*self._last[1](start, rows, _random.split(key, 1)))
