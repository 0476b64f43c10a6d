"""Futures drawn from a learner's current filter."""

from __future__ import annotations

import math
from typing import Any

import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import DataError, check_count
from ovsmc._core._series import as_inputs
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes, probe
from ovsmc._modelling._simulation import Simulator
from ovsmc.filter._resampling import multinomial
from ovsmc.filter._setup import check_size
from ovsmc.filter._step import Cloud, descend
from ovsmc.results._forecast import Forecast


class Forecaster:
    """Keeps its last simulator, so that a forecast after every observation compiles once."""

    def __init__(self, model: StateSpaceModel) -> None:
        self._model = model
        self._last: tuple[Any, Simulator] | None = None

    def __call__(
        self,
        shapes: Shapes | None,
        cloud: Cloud | None,
        horizon: int,
        size: int,
        inputs: Any,
        seed: int | None,
    ) -> Forecast:
        model, key = self._model, _random.make_key(seed)
        horizon, size = check_count("horizon", horizon), check_count("num_samples", size)
        rows = as_inputs(inputs, horizon, model.dtype.as_numpy_dtype)
        shapes = shapes or probe(model, rows[0])
        if rows.shape[1] != shapes.input_dim:
            raise DataError(
                f"A forecast needs future inputs of shape [{horizon}, {shapes.input_dim}], "
                f"but got {rows.shape[1]} columns."
            )
        check_size(size, shapes.state_dim + math.prod(shapes.observation))
        if self._last is None or self._last[0] != (shapes, size):
            self._last = (shapes, size), Simulator(model, shapes, size)

        start = None
        if cloud is not None:
            cloud = tf.nest.map_structure(tf.convert_to_tensor, cloud)
            chosen = multinomial(tf.exp(cloud.log_weights), size, _random.split(key, 0))
            x, memory = descend(cloud, chosen)
            start = x, model._unshare(memory, size)
        return Forecast(*self._last[1](start, rows, _random.split(key, 1)))
