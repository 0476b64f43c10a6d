"""Draw ancestors in proportion to their weights.

The weights become integers first. Their cumulative sum is then exact, so it cannot drift at a
million particles, and a particle of weight zero owns no interval at all.
"""

from __future__ import annotations

from collections.abc import Callable

import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import UsageError

Scheme = Callable[[tf.Tensor, int, tf.Tensor], tf.Tensor]


def multinomial(weights: tf.Tensor, size: int, key: tf.Tensor) -> tf.Tensor:
    """Independent draws. Here and below, `weights` sum to one."""
    edges = _edges(weights)
    targets = _random.uniform(key, [size], tf.float64) * tf.cast(edges[-1], tf.float64)
    return _bisect(edges, tf.minimum(tf.cast(targets, edges.dtype), edges[-1] - 1))


def stratified(weights: tf.Tensor, size: int, key: tf.Tensor) -> tf.Tensor:
    """One draw from each of `size` equal strata."""
    ends = _ends(weights, size)
    strata = tf.cast(ends, tf.int32)
    offsets = tf.gather(_random.uniform(key, [size + 1], tf.float32), strata)
    inside = tf.cast(offsets, tf.float64) < ends - tf.cast(strata, tf.float64)
    return _expand(strata + tf.cast(inside, tf.int32), size)


def systematic(weights: tf.Tensor, size: int, key: tf.Tensor) -> tf.Tensor:
    """Evenly spaced draws with one random offset."""
    offset = tf.cast(_random.uniform(key, [], tf.float32), tf.float64)
    return _expand(tf.cast(_ends(weights, size) + offset, tf.int32), size)


def scheme_named(name: str) -> Scheme:
    """Resolve a user's choice."""
    schemes = {scheme.__name__: scheme for scheme in (multinomial, stratified, systematic)}
    if name not in schemes:
        raise UsageError(f"resampling must be one of {', '.join(schemes)}, not {name!r}.")
    return schemes[name]


def effective_share(weights: tf.Tensor) -> tf.Tensor:
    """The effective sample size, as a fraction of the particles."""
    return tf.minimum(1 / (tf.reduce_sum(tf.square(weights)) * weights.shape[0]), 1)


def _edges(weights: tf.Tensor) -> tf.Tensor:
    """Where each particle's interval ends, in units at least 8000 times finer than the mean."""
    unit, dtype = (2.0**30, tf.int32) if weights.shape[0] <= 2**17 else (2.0**50, tf.int64)
    return _cumulative_sum(tf.cast(weights * unit + 0.5, dtype))


def _ends(weights: tf.Tensor, size: int) -> tf.Tensor:
    """The edges on a scale from 0 to `size`."""
    edges = tf.cast(_edges(weights), tf.float64)
    return edges * (size / edges[-1])


def _expand(ends: tf.Tensor, size: int) -> tf.Tensor:
    """Ancestors from where each one's offspring end. This needs no search."""
    marks = tf.math.unsorted_segment_sum(tf.ones_like(ends), ends, size + 1)
    ancestors = _cumulative_sum(marks[:size])
    return tf.minimum(ancestors, ends.shape[0] - 1)


def _cumulative_sum(counts: tf.Tensor) -> tf.Tensor:
    """XLA's `cumsum` adds 16 terms for each element. Summing blocks of four first is faster."""
    size = counts.shape[0]
    if size <= 2048:
        return tf.cumsum(counts)
    a, b, c, d = tf.unstack(tf.reshape(tf.pad(counts, [[0, -size % 4]]), [-1, 4]), axis=1)
    ends = _cumulative_sum(a + b + c + d)
    return tf.reshape(tf.stack([ends - d - c - b, ends - d - c, ends - d, ends], 1), [-1])[:size]


def _bisect(edges: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Count the edges at or below each target. `tf.searchsorted` is quadratic under XLA."""
    size = edges.shape[0]

    def halve(stride: tf.Tensor, index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        edge = tf.gather(edges, tf.minimum(index + (stride - 1), size - 1))
        return tf.bitwise.right_shift(stride, 1), tf.where(edge <= targets, index + stride, index)

    start = tf.constant(1 << (size - 1).bit_length() >> 1), tf.zeros_like(targets, tf.int32)
    return tf.minimum(tf.while_loop(lambda stride, _: stride > 0, halve, start)[1], size - 1)
