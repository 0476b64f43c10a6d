"""The stochastic volatility model of the paper's section 5.2."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import tensorflow as tf

from ovsmc._core._errors import UsageError
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._laws import Law, tfd
from ovsmc._modelling._parameter import check_names, named_parameter


class StochasticVolatility(StateSpaceModel):
    """Returns whose log-variance is an autoregression, started from its stationary law.

        x' ~ N(alpha·x, sigma²)        y ~ N(0, beta²·exp(x))

    States and observations have one dimension.

    Args:
        alpha: Persistence, between 0 and 1.
        sigma: Standard deviation of the log-variance's steps.
        beta: The typical size of a return.
        learn: Names of the parameters to learn.
        dtype: `"float32"` or `"float64"`.
    """

    def __init__(
        self,
        alpha: float = 0.9,
        sigma: float = 0.3,
        beta: float = 1.0,
        *,
        learn: Iterable[str] = ("alpha", "sigma", "beta"),
        dtype: Any = "float32",
    ) -> None:
        super().__init__(dtype=dtype)
        learned = check_names(learn, ("alpha", "sigma", "beta"))
        self.alpha = named_parameter("alpha", alpha, "unit_interval", learned)
        self.sigma = named_parameter("sigma", sigma, "positive", learned)
        self.beta = named_parameter("beta", beta, "positive", learned)
        for name, parameter in self._parameters().items():
            if parameter.shape.rank:
                raise UsageError(f"{name} must be a single number.")

    def initial(self) -> Law:
        scale = self.sigma / tf.sqrt((1 - self.alpha) * (1 + self.alpha))
        return tfd.Normal(tf.zeros_like(scale), scale)

    def transition(self, x: tf.Tensor) -> Law:
        return tfd.Normal(self.alpha * x, self.sigma)

    def emission(self, x: tf.Tensor) -> Law:
        return tfd.Normal(0.0, self.beta * tf.exp(x / 2))
