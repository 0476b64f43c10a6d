"""Densities and draws of the TFP distributions that models and proposals return.

A law is elementwise or vector-valued, and its parameters may lack the particle axis. These
functions hide both differences. Values are `[particles, ...]` and log-densities `[particles]`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp

from ovsmc._core import _random
from ovsmc._modelling import _support

tfd = tfp.distributions
Law = Any

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_BY_QUANTILE = (tfd.Laplace, tfd.Logistic, tfd.Cauchy)
_TRANSFORMED = (tfd.LogNormal, tfd.LogitNormal, tfd.TransformedDistribution)


class Gaussian(NamedTuple):
    """A normal law. `scale` is elementwise, or else a lower Cholesky factor."""

    loc: tf.Tensor
    scale: tf.Tensor
    correlated: bool

    def colour(self, noise: tf.Tensor) -> tf.Tensor:
        if not self.correlated:
            return self.loc + self.scale * noise
        if self.scale.shape.rank == 2:
            return self.loc + tf.matmul(noise, self.scale, transpose_b=True)
        return self.loc + tf.reduce_sum(self.scale * noise[..., None, :], axis=-1)

    def whiten(self, value: tf.Tensor) -> tf.Tensor:
        if not self.correlated:
            return (value - self.loc) / self.scale
        if self.scale.shape.rank == 2:
            # One inverse and one product, where broadcasting would solve once for each particle.
            identity = tf.eye(self.scale.shape[-1], dtype=self.scale.dtype)
            inverse = tf.linalg.triangular_solve(self.scale, identity)
            return tf.matmul(value - self.loc, inverse, transpose_b=True)
        return tf.linalg.triangular_solve(self.scale, (value - self.loc)[..., None])[..., 0]

    def log_terms(self, noise: tf.Tensor) -> tf.Tensor:
        """Each coordinate's share of the log-density at `colour(noise)`."""
        scale = tf.abs(tf.linalg.diag_part(self.scale)) if self.correlated else self.scale
        return -0.5 * tf.square(noise) - tf.math.log(scale) - _HALF_LOG_2PI

    def restricted(self, observed: tf.Tensor) -> Gaussian:
        """The same law on the observed coordinates, with the others made independent of them."""
        rows = self.scale * tf.cast(observed, self.scale.dtype)[:, None]
        rows = tf.cast(rows, tf.float64)
        filler = tf.linalg.diag(tf.cast(~observed, tf.float64))
        factor = tf.linalg.cholesky(tf.matmul(rows, rows, transpose_b=True) + filler)
        return self._replace(scale=tf.cast(factor, self.scale.dtype))


def as_gaussian(law: Law) -> Gaussian | None:
    """The parameters of a normal law of any of TFP's kinds, or `None` for another family."""
    law = _unwrap(law)
    if type(law) is tfd.Normal:
        return Gaussian(tf.convert_to_tensor(law.loc), tf.convert_to_tensor(law.scale), False)
    if not isinstance(law, tfd.MultivariateNormalLinearOperator):
        return None
    loc = tf.zeros([], law.dtype) if law.loc is None else tf.convert_to_tensor(law.loc)
    if isinstance(law, tfd.MultivariateNormalDiag):
        return Gaussian(loc, tf.abs(law.scale.diag_part()), False)
    scale = law.scale.to_dense()
    if not isinstance(law, tfd.MultivariateNormalTriL):
        scale = tf.linalg.cholesky(tf.matmul(scale, scale, transpose_b=True))
    return Gaussian(loc, scale, True)


def shape_of(law: Law) -> list[int]:
    """The shape of one draw."""
    return law.batch_shape.concatenate(law.event_shape).as_list()


def has_marginals(law: Law) -> bool:
    """Whether `log_density` can leave single coordinates out."""
    return _unwrap(law).event_shape.rank == 0 or as_gaussian(law) is not None


def is_discrete(law: Law) -> bool:
    return isinstance(_unwrap(law), _support.DISCRETE)


def edges(law: Law) -> list[tf.Tensor]:
    """The bounds of a uniform or truncated law."""
    bounds = (getattr(_unwrap(law), name, None) for name in ("low", "high"))
    return [tf.convert_to_tensor(bound) for bound in bounds if bound is not None]


def log_finite(value: tf.Tensor) -> tf.Tensor:
    """Zero for each row that is finite, and otherwise -inf or NaN."""
    return _sum_coordinates(tf.where(tf.math.is_finite(value), tf.zeros_like(value), -math.inf))


def log_density(law: Law, value: tf.Tensor, observed: tf.Tensor | None = None) -> tf.Tensor:
    """The log-density of each row of `value`, over the `observed` coordinates."""
    dtype, rank = value.dtype, value.shape.rank
    law, gaussian = _unwrap(law), as_gaussian(law)
    if law.dtype.is_floating:
        value = tf.cast(value, law.dtype)
    # A missing value is replaced before the density: masking after it would leak NaN to gradients.
    if gaussian is not None:
        if observed is not None and gaussian.correlated:
            gaussian = gaussian.restricted(observed)
        if observed is not None:
            value = tf.where(observed, value, tf.stop_gradient(gaussian.loc))
        terms = gaussian.log_terms(gaussian.whiten(value))
    else:
        inside = _support.contains(law, value)
        for usable in (observed, inside):
            if usable is not None:
                value = tf.where(usable, value, _support.interior_point(law, value))
        terms = law.log_prob(tf.identity(value))  # A fresh tensor misses the bijectors' caches.
        if inside is not None:
            terms = tf.where(inside, terms, -math.inf)
    if observed is not None:
        mask = observed if terms.shape.rank == rank else tf.reduce_all(observed)
        terms = tf.where(mask, terms, tf.zeros([], terms.dtype))
    return tf.cast(_sum_coordinates(terms), dtype)


def draw(law: Law, shape: Sequence[int], dtype: tf.DType, key: tf.Tensor) -> tf.Tensor:
    """Draw `shape = [particles, ...]` values, differentiably where the law allows it.

    TFP's `sample` costs twice a whole step under XLA, so common families use our own noise.
    """
    law, gaussian = _unwrap(law), as_gaussian(law)
    if gaussian is not None:
        value = gaussian.colour(_random.normal(key, shape, law.dtype))
    elif type(law) in _BY_QUANTILE:
        value = law.quantile(_random.uniform(key, shape, law.dtype))
    elif type(law) is tfd.StudentT:
        value = law.loc + law.scale * _student_noise(law.df, shape, law.dtype, key)
    elif _is_transformed(law):
        value = law.bijector.forward(draw(law.distribution, shape, law.dtype, key))
    else:
        batch = list(shape[: len(shape) - law.event_shape.rank])
        value = tfd.BatchBroadcast(law, to_shape=batch).sample(seed=_random.tfp_seed(key))
    return tf.cast(value, dtype)


def draw_with_density(
    law: Law, shape: Sequence[int], dtype: tf.DType, key: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The same draw as `draw`, and its log-density."""
    gaussian = as_gaussian(law)
    if gaussian is None:
        value = draw(law, shape, dtype, key)
        return value, log_density(law, value)
    noise = _random.normal(key, shape, law.dtype)
    value = gaussian.colour(noise)
    if not gaussian.correlated:
        # The density of the rounded value, so that rounding cancels in a ratio of densities.
        noise = tf.stop_gradient(gaussian.whiten(value))
    return tf.cast(value, dtype), tf.cast(_sum_coordinates(gaussian.log_terms(noise)), dtype)


def centre(law: Law) -> tf.Tensor | None:
    """A typical value: the location if there is one, since a Student-t may have no mean."""
    law = _unwrap(law)
    if (gaussian := as_gaussian(law)) is not None:
        return gaussian.loc
    if _is_location_scale(law):
        return tf.convert_to_tensor(law.loc)
    if _is_transformed(law) and (inner := centre(law.distribution)) is not None:
        return law.bijector.forward(inner)
    try:
        return law.mean()
    except NotImplementedError:
        return None


def can_adjust(law: Law) -> bool:
    """Whether the law is a location-scale family, or an elementwise transformation of one."""
    law = _unwrap(law)
    if as_gaussian(law) is not None or _is_location_scale(law):
        return True
    return _is_transformed(law) and can_adjust(law.distribution)


def adjust(law: Law, shift: tf.Tensor, log_stretch: tf.Tensor) -> Law:
    """Move a law by `shift` of its own scales, and widen it by `exp(log_stretch)`."""
    law, gaussian = _unwrap(law), as_gaussian(law)
    shift, stretch = tf.cast(shift, law.dtype), tf.exp(tf.cast(log_stretch, law.dtype))
    if gaussian is not None and gaussian.correlated:
        scale = gaussian.scale * stretch[..., None, :]
        return tfd.MultivariateNormalTriL(gaussian.colour(shift), scale)
    if gaussian is not None:
        return tfd.Normal(gaussian.colour(shift), gaussian.scale * stretch)
    if _is_location_scale(law):
        return law.copy(loc=law.loc + law.scale * shift, scale=law.scale * stretch)
    return tfd.TransformedDistribution(adjust(law.distribution, shift, log_stretch), law.bijector)


def _unwrap(law: Law) -> Law:
    """Drop wrappers that only say which axes to sum over."""
    while isinstance(law, tfd.Independent) or (
        isinstance(law, tfd.Sample) and shape_of(law.distribution) == []
    ):
        law = law.distribution
    return law


def _is_location_scale(law: Law) -> bool:
    return type(law) in (*_BY_QUANTILE, tfd.StudentT)


def _is_transformed(law: Law) -> bool:
    # TFP swaps in a private twin of the class for some bijectors.
    plain = type(law) in _TRANSFORMED or type(law).__name__ == "_TransformedDistribution"
    return plain and law.bijector.forward_min_event_ndims == 0


def _student_noise(df: Any, shape: Sequence[int], dtype: tf.DType, key: tf.Tensor) -> tf.Tensor:
    """Bailey's (1994) polar form, which needs no rejection loop."""
    radius, angle = (_random.uniform(_random.split(key, i), shape, dtype) for i in range(2))
    return tf.sqrt(df * tf.math.expm1(-2 / df * tf.math.log(radius))) * tf.cos(math.pi * angle)


def _sum_coordinates(terms: tf.Tensor) -> tf.Tensor:
    if terms.shape.rank == 2 and terms.shape[1] > 1:
        # XLA sums short rows several times more slowly than it multiplies them.
        return (terms @ tf.ones([terms.shape[1], 1], terms.dtype))[:, 0]
    return tf.reduce_sum(terms, axis=list(range(1, terms.shape.rank)))
