"""The models that `--model` names. Each column has a state and parameters of its own."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._constraints import Constraint
from ovsmc._modelling._laws import Law, tfd
from ovsmc._modelling._parameter import Parameter
from ovsmc.cli._arguments import ModelChoice
from ovsmc.cli._start import Start
from ovsmc.cli._user_model import load_model
from ovsmc.models import LinearGaussian, StochasticVolatility


class _InUnits(Constraint):
    """Any real number. An optimizer's steps are fractions of `unit`, and not of the number 1."""

    name = "in_units"

    def __init__(self, unit: tf.Variable) -> None:
        self._unit = unit

    def forward(self, free: tf.Tensor) -> tf.Tensor:
        return tf.cast(free, tf.float64) * self._unit

    def inverse(self, value: np.ndarray) -> np.ndarray:
        return value / self._unit.numpy()


class _Autoregression(StateSpaceModel):
    """x' ~ N(mu + A·(x − mu), Su²) and y ~ N(x, Sv²), started from the stationary law."""

    def __init__(self, ones: np.ndarray, dtype: str) -> None:
        super().__init__(dtype=dtype)
        self._unit = tf.Variable(ones, trainable=False)
        self.A = Parameter(ones / 2, tfp.bijectors.Tanh())
        self.mu = Parameter(ones, _InUnits(self._unit))
        self.Su = Parameter(ones, "positive")
        self.Sv = Parameter(ones, "positive")

    def initial(self) -> Law:
        return tfd.Normal(self.mu, self.Su / tf.sqrt((1 - self.A) * (1 + self.A)))

    def transition(self, x: tf.Tensor) -> Law:
        return tfd.Normal(self.mu + self.A * (x - self.mu), self.Su)

    def emission(self, x: tf.Tensor) -> Law:
        return tfd.Normal(x, self.Sv)


class _Volatilities(StochasticVolatility):
    """Stochastic volatility for several columns."""

    def __init__(self, ones: np.ndarray, dtype: str) -> None:
        super().__init__(dtype=dtype)
        self.alpha = Parameter(ones / 2, "unit_interval")
        self.sigma = Parameter(ones, "positive")
        self.beta = Parameter(ones, "positive")


def make_model(choice: ModelChoice, start: Start) -> StateSpaceModel:
    """A user's model as its class makes it, or a built-in one at these starting values."""
    if choice.path:
        return load_model(choice.path, choice.name)
    ones, dtype = np.ones_like(_number_or_array(next(iter(start.values())))), dtype_for(start)
    model: StateSpaceModel
    if choice.name == "sv":
        model = _Volatilities(ones, dtype) if ones.ndim else StochasticVolatility(dtype=dtype)
    elif choice.name == "ar1":
        model = _Autoregression(ones, dtype)
    else:
        model = LinearGaussian(
            1, 1, ones, ones, initial_scale=ones, learn=("Su", "Sv"), dtype=dtype
        )
    set_start(model, start)
    return model


def set_start(model: StateSpaceModel, start: Start) -> None:
    """Move a built-in model to other starting values. What was compiled for it stays valid."""
    parameters = model._parameters()
    for name in start.keys() - parameters.keys():
        variable = getattr(model, f"_{name}")
        variable.assign(np.reshape(start[name], variable.shape))
    model.set_params(**{k: _number_or_array(v) for k, v in start.items() if k in parameters})


def dtype_for(start: Start) -> str:
    """A level may wander to where float32 rounds its steps away. Returns stay near zero."""
    ordinary = "beta" in start and all(1e-9 < beta < 1e9 for beta in start["beta"])
    return "float32" if ordinary else "float64"


def _number_or_array(values: list[float]) -> Any:
    return np.squeeze(values)
