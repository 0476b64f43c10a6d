"""Compile with XLA, and carry on without it where a user's model rules it out."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from typing import Any

import tensorflow as tf

_XLA_REFUSAL = re.compile(r"unsupported operations|compile-time constant|XLA_\w+_JIT|tf2xla")


class Compiled:
    """A function that is traced at its first call, for arguments of that shape alone."""

    def __init__(self, function: Callable[..., Any], *, jit: bool = True) -> None:
        self._function = function
        self._jit = jit
        self._concrete: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._concrete is not None and all(isinstance(a, tf.Tensor) for a in arguments):
            # The public call matches the signature again, which costs a sixth of an update.
            return self._concrete._call_flat(list(arguments), self._concrete.captured_inputs)
        arguments = tf.nest.map_structure(tf.convert_to_tensor, arguments)
        if self._concrete is not None:
            return self._concrete(*arguments)
        traced = tf.function(self._function, jit_compile=self._jit, autograph=False)
        concrete = traced.get_concrete_function(*arguments)
        try:
            result = concrete(*arguments)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError) as error:
            if not (self._jit and _XLA_REFUSAL.search(error.message)):
                raise
            operation = re.search(r"No registered '(\w+)'", error.message)
            warnings.warn(
                f"XLA cannot compile {operation[1] if operation else 'an operation'} in this model "
                "or proposal, so it runs as a plain graph, many times slower. For full speed, use "
                "another distribution or operation there.",
                stacklevel=2,
            )
            self._jit = False
            return self(*arguments)
        self._concrete = concrete
        return result


def put_row(table: tf.Tensor, index: tf.Tensor, row: tf.Tensor) -> tf.Tensor:
    """`table[index] = row`, which XLA does in place."""
    return tf.tensor_scatter_nd_update(table, tf.reshape(index, [1, 1]), row[None])
