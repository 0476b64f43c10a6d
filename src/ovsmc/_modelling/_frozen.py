"""Warn of a value that a model's `__init__` computes from a parameter, and so never updates."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import tensorflow as tf

from ovsmc._modelling._laws import tfd


def watched(initializer: Callable[..., None]) -> Callable[..., None]:
    """Run `__init__` on a tape, which alone can tell where a tensor attribute came from."""

    @wraps(initializer)
    def initialize(model: Any, *arguments: Any, **options: Any) -> None:
        if type(model).__init__ is not initialize:  # A subclass's call covers this one.
            initializer(model, *arguments, **options)
            return
        with tf.GradientTape(persistent=True) as tape:
            initializer(model, *arguments, **options)
        free = {name: p._free for name, p in model._parameters().items() if p.trainable}
        for attribute, value in vars(model).items():
            found = tape.gradient(tensors, free) if free and (tensors := _floats(value)) else {}
            if names := [name for name, gradient in found.items() if gradient is not None]:
                warnings.warn(
                    f"{type(model).__name__}.{attribute} is computed from {', '.join(names)} in "
                    "__init__, so it keeps its starting value as the model learns. Compute it in "
                    "the method that uses it, or in a @property.",
                    stacklevel=2,
                )

    return initialize


def _floats(value: Any) -> list[tf.Tensor]:
    if isinstance(value, tfd.Distribution):
        value = value.parameters
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in _floats(part)]
    return [value] if isinstance(value, tf.Tensor) and value.dtype.is_floating else []
