"""How much of a law lies below an observation, at it and above it, coordinate by coordinate."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ovsmc._modelling import _laws
from ovsmc._modelling._laws import Law, tfd

_COUNTS = (tfd.Poisson, tfd.NegativeBinomial, tfd.Binomial, tfd.Geometric, tfd.Bernoulli)


def tails(law: Law, y: tf.Tensor, shape: Sequence[int], key: tf.Tensor) -> list[tf.Tensor]:
    """The three probabilities and the mean, in float64. Each broadcasts to `[particles, ...]`.

    Both tails are computed, because one minus the other would round the smaller away.
    """
    parts = _exact(_laws._unwrap(law), y)
    if parts is None:
        draws = _laws.draw(law, shape, y.dtype, key)
        # The observation counts as one more draw, so that no probability is zero.
        at = tf.cast(draws == y, tf.float64) + 1 / shape[0]
        parts = [draws < y, at, draws > y, draws]
    return [tf.cast(part, tf.float64) for part in parts]


def is_slow(law: Law) -> bool:
    """Whether `tails` may need an incomplete beta or gamma function, which takes a loop."""
    law = _laws._unwrap(law)
    return _laws.as_gaussian(law) is None and _has_plain_cdf(law)


def _exact(law: Law, y: tf.Tensor) -> list[tf.Tensor] | None:
    if (gaussian := _laws.as_gaussian(law)) is not None:
        scale = tf.norm(gaussian.scale, axis=-1) if gaussian.correlated else gaussian.scale
        z = tf.cast((tf.cast(y, law.dtype) - gaussian.loc) / scale, tf.float64)
        return [*_symmetric(z, tf.math.erfc(tf.abs(z) / math.sqrt(2)) / 2), gaussian.loc]
    if not _has_plain_cdf(law):
        return None
    if law.dtype.is_floating:
        y = tf.cast(y, law.dtype)
    try:
        mean = law.mean()
        if type(law) is tfd.StudentT:
            z = (y - law.loc) / law.scale
            return [*_symmetric(z, law.cdf(law.loc - tf.abs(y - law.loc))), mean]
        below = law.cdf(y)
        if type(law) in _COUNTS:
            at = law.prob(y)
            return [tf.maximum(below - at, 0), at, tf.maximum(1 - below, 0), mean]
        above = law.survival_function(y)
    except NotImplementedError:
        return None
    # Many families do take one from the other.
    rounding = np.finfo(above.dtype.as_numpy_dtype).eps / 4
    below, above = (tf.where(tail <= 0, rounding, tail) for tail in (below, above))
    return [below, tf.zeros_like(below), above, mean]


def _has_plain_cdf(law: Law) -> bool:
    """Whether its atoms are known: it is a count, or else continuous."""
    smooth = law.reparameterization_type == tfd.FULLY_REPARAMETERIZED
    implemented = any(hasattr(law, name) for name in ("_cdf", "_log_cdf", "_log_survival_function"))
    return law.event_shape.rank == 0 and implemented and (smooth or type(law) in _COUNTS)


def _symmetric(z: tf.Tensor, small: tf.Tensor) -> list[tf.Tensor]:
    return [tf.where(z < 0, small, 1 - small), 0 * small, tf.where(z < 0, 1 - small, small)]
