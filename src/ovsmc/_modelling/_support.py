"""Where a law has mass. TFP's densities do not check, and many are finite outside it."""

from __future__ import annotations

from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

tfd = tfp.distributions

_COUNTS = (tfd.Poisson, tfd.Binomial, tfd.BetaBinomial, tfd.NegativeBinomial, tfd.Geometric)
_POSITIVE = (tfd.Exponential, tfd.Gamma, tfd.Chi2)
DISCRETE = (*_COUNTS, tfd.Bernoulli, tfd.Categorical)


def contains(law: Any, value: tf.Tensor) -> tf.Tensor | None:
    """Elementwise; `None` for a law whose density can be left to tell."""
    if isinstance(law, tfd.Bernoulli):  # Values in between are allowed, as for grey pixels.
        return (value >= 0) & (value <= 1)
    if isinstance(law, DISCRETE):
        whole = (value >= 0) & (value == tf.floor(value))
        if isinstance(law, tfd.Categorical):
            return whole & (value < law.logits_parameter().shape[-1])
        return whole
    return value >= 0 if isinstance(law, _POSITIVE) else None


def interior_point(law: Any, like: tf.Tensor) -> tf.Tensor:
    """A value at which the density and its gradient are finite."""
    if isinstance(law, tfd.Dirichlet):  # TFP 0.25's bijector for it fails under NumPy 2.4.
        return tf.ones_like(like) / like.shape[-1]
    if isinstance(law, tfd.MixtureSameFamily) and law.event_shape.rank == 0:
        return interior_point(law.components_distribution, like[..., None])[..., 0]
    try:
        bijector = law.experimental_default_event_space_bijector()
    except NotImplementedError:
        bijector = None
    if bijector is None:  # A discrete law.
        return tf.zeros_like(like)
    origin = tf.zeros(bijector.inverse_event_shape(like.shape), like.dtype)
    return tf.stop_gradient(bijector.forward(origin))
