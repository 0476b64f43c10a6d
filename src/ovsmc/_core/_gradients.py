"""Gradients of chosen variables, and several tensors as one vector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import tensorflow as tf


def watching(variables: Sequence[tf.Variable]) -> tf.GradientTape:
    """A tape for `with`, which records what depends on these variables and nothing else."""
    tape = tf.GradientTape(watch_accessed_variables=False)
    with tape:
        tape.watch(list(variables))
    return tape


def gradients(
    tape: tf.GradientTape, target: tf.Tensor, variables: Sequence[Any]
) -> list[tf.Tensor]:
    """Dense gradients, with zeros for the variables that the target does not use."""
    found = tape.gradient(target, list(variables))
    return [
        tf.zeros(v.shape, v.dtype) if g is None else tf.convert_to_tensor(g)
        for g, v in zip(found, variables, strict=True)
    ]


def pack(tensors: Sequence[Any], dtype: tf.DType) -> tf.Tensor:
    """Join tensors into one vector."""
    parts = [tf.reshape(tf.cast(tensor, dtype), [-1]) for tensor in tensors]
    return tf.concat(parts, axis=0) if parts else tf.zeros([0], dtype)


def unpack(vector: tf.Tensor, like: Sequence[Any]) -> list[tf.Tensor]:
    """The inverse of `pack`."""
    parts = tf.split(vector, [tensor.shape.num_elements() for tensor in like])
    return [tf.cast(tf.reshape(p, t.shape), t.dtype) for p, t in zip(parts, like, strict=True)]
