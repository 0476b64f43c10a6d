"""A state-space model whose dynamics are a network.

With z = (x, u), the state and the standardized inputs, and h(z) the last layer of tanh units:

    x' = 0.9·x + z·W + h(z)·V + b + softplus(h(z)·S + c)·noise
    y  = centre + spread·(x·C + σ·noise)

It starts as a stable autoregression. The noise depends on the state, so that the model can say
where it is unsure: with a constant noise, one surprise loses the filter.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import DataError, UsageError, check_count
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._component import Component
from ovsmc._modelling._laws import Law, tfd
from ovsmc._modelling._parameter import Parameter

_BOUND = 30.0  # On the transition's mean, in spreads of the data, so that no state can blow up.
_FLOOR = 1e-3  # Of each noise, so that the likelihood is bounded.
_OUTLIER = 10.0  # A value counts in the units as if it were at most so many spreads away.
_FIXED = 1e15  # A count at which the units no longer move.


class Units(Component):
    """The mean and standard deviation of each column so far."""

    def __init__(self, width: int, dtype: tf.DType) -> None:
        self.dtype = dtype
        # The rows are count, mean and variance.
        self.moments = tf.Variable(tf.zeros([3, width], tf.float64), trainable=False)

    def __call__(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The centre and the spread. A column that has not varied yet takes its own size."""
        _, mean, variance = tf.unstack(self.moments)
        size = tf.where(mean == 0, tf.ones_like(mean), tf.abs(mean))
        spread = tf.where(variance > 0, tf.sqrt(variance), size)
        return tf.cast(mean, self.dtype), tf.cast(spread, self.dtype)

    def update(self, values: tf.Tensor, seen: Any = True) -> None:
        """Welford's step."""
        count, mean, variance = tf.unstack(self.moments)
        limit = tf.where(variance > 0, _OUTLIER * tf.sqrt(variance), np.inf)
        error = tf.maximum(tf.minimum(tf.cast(values, tf.float64) - mean, limit), -limit)
        rate = 1 / (count + 1)
        variance = (1 - rate) * (variance + rate * tf.square(error))
        moved = tf.stack([count + 1, mean + rate * error, variance])
        self.moments.assign(tf.where(seen & (count < _FIXED), moved, self.moments))

    def fix(self, values: np.ndarray) -> None:
        """Stop them, at those of a whole record in the columns that have none yet."""
        moments, values = self.moments.numpy(), np.ma.masked_invalid(values.astype(float))
        found = np.ma.stack([values.mean(axis=0), values.var(axis=0)]).filled(0)
        moments[1:] = np.where(moments[0] > 0, moments[1:], found)
        moments[0] = np.where((moments[0] > 0) | (values.count(axis=0) > 0), _FIXED, 0)
        self.moments.assign(moments)


class NeuralStateSpace(StateSpaceModel):
    """Dynamics that are learned from scratch. Use `OVSMC(model, lag=16)` or `fit(model, y)`.

    The transition is normal, and its mean and scale are networks of the state and the inputs. The
    state's first coordinates are the observations without their noise, standardized, and the rest
    are hidden. With more observed coordinates than the state has, the emission is a learned linear
    map.

    Data and inputs come in their own units. An online learner standardizes them by their mean and
    spread so far, and `fit` by those of the record.

    Args:
        state_dim: The size of the state.
        observation_dim: The number of observed coordinates.
        input_dim: The number of covariates.
        hidden: The number of tanh units in each layer.
        seed: Makes the starting weights repeatable.
        dtype: `"float32"` or `"float64"`.

    Attributes:
        noise: The observations' standard deviation given the state, as a share of their spread.
    """

    _fit_method = "lagged"

    def __init__(
        self,
        state_dim: int,
        observation_dim: int = 1,
        *,
        input_dim: int = 0,
        hidden: Sequence[int] = (32,),
        seed: int | None = None,
        dtype: Any = "float32",
    ) -> None:
        super().__init__(dtype=dtype)
        self.state_dim = dim = check_count("state_dim", state_dim)
        self.observation_dim = seen = check_count("observation_dim", observation_dim)
        self.input_dim = check_count("input_dim", input_dim, least=0)
        if np.ndim(hidden) > 1 or not np.size(hidden):
            raise UsageError(f"hidden must list the units of each layer, not {hidden!r}.")
        self.hidden = tuple(check_count("Each of hidden", n) for n in np.ravel(hidden).tolist())
        rng, width = np.random.default_rng(_random.resolve_seed(seed)), dim + self.input_dim

        def drawn(scale: float, *shape: int) -> tf.Variable:
            return tf.Variable(scale * rng.standard_normal(shape), dtype=self.dtype)

        sizes = list(pairwise([width, *self.hidden]))
        self._kernels = [drawn(rows**-0.5, rows, columns) for rows, columns in sizes]
        self._biases = [drawn(0.5, columns) for _, columns in sizes]
        self._linear = drawn(0.1 * width**-0.5, width, dim)
        # Their first columns are for the mean, and the rest for the scale.
        self._output = drawn(0.01, self.hidden[-1], 2 * dim)
        self._offset = tf.Variable(np.repeat([0.0, -1.0], dim), dtype=self.dtype)
        self._loading = drawn(dim**-0.5, dim, seen) if seen > dim else None
        self.noise = Parameter(np.full(seen, 0.3) if seen > 1 else 0.3, "positive")
        self._units, self._input_units = (Units(n, self.dtype) for n in (seen, self.input_dim))

    def initial(self) -> Law:
        return tfd.Normal(tf.zeros([self.state_dim], self.dtype), 1.0)

    def transition(self, x: tf.Tensor, inputs: tf.Tensor | None = None) -> Law:
        z = x = tf.convert_to_tensor(x, self.dtype)
        if (given := 0 if inputs is None else np.shape(inputs)[-1]) != self.input_dim:
            raise DataError(
                f"This NeuralStateSpace has input_dim={self.input_dim}, but the inputs have "
                f"{given} columns."
            )
        if given:
            centre, spread = self._input_units()
            z = tf.concat([x, (inputs - centre) / spread + tf.zeros_like(x[:, :1])], axis=1)
        units = z
        for kernel, bias in zip(self._kernels, self._biases, strict=True):
            units = tf.tanh(units @ kernel + bias)
        shift, scale = tf.split(units @ self._output + self._offset, 2, axis=1)
        mean = tf.maximum(tf.minimum(0.9 * x + z @ self._linear + shift, _BOUND), -_BOUND)
        return tfd.Normal(mean, _FLOOR + tf.nn.softplus(scale))

    def emission(self, x: tf.Tensor) -> Law:
        x, (centre, spread) = tf.convert_to_tensor(x, self.dtype), self._units()
        signal = x[:, : self.observation_dim] if self._loading is None else x @ self._loading
        return tfd.Normal(centre + spread * signal, spread * (_FLOOR + self.noise))

    def __repr__(self) -> str:
        sizes = f"{self.state_dim}, {self.observation_dim}, input_dim={self.input_dim}"
        return f"{type(self).__name__}({sizes}, hidden={self.hidden})"

    def _direct_view(self, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """An observation as the state's first coordinates plus noise, and that noise's scale."""
        centre, spread = self._units()
        return (y - centre) / spread, _FLOOR + self.noise

    def _rescale(self, y: tf.Tensor, observed: tf.Tensor, inputs: tf.Tensor | None) -> None:
        self._units.update(y, observed)
        if inputs is not None:
            self._input_units.update(inputs)

    def _before_passes(self, values: np.ndarray, inputs: np.ndarray) -> list[tf.Variable]:
        self._units.fix(values)
        self._input_units.fix(inputs)
        return [*self._kernels, self._output]
