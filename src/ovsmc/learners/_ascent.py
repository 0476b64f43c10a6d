"""One guarded step of a Keras optimizer up a gradient."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import keras
import numpy as np
import tensorflow as tf

from ovsmc._core._errors import UsageError
from ovsmc._core._gradients import pack, unpack
from ovsmc._modelling._component import constrained

# A gradient this many times the recent root mean square is scaled down to a few times it. Left
# alone, one such gradient would fill Adam's second moment and freeze it for 10⁴ steps or more.
_FAR, _FEW = 100.0, 5.0
_MEMORY = 1000
_ALERT = 50  # An outlier has aftershocks, so for this many steps the limit is the lower one.

_MARK = 0.61803  # A value that no slot starts from, unless it starts from the variables.
# Optimizers that were built for a restore that was refused, with what they were built on.
_unused: WeakKeyDictionary[Any, tuple[Any, list[tf.Variable]]] = WeakKeyDictionary()


class Ascent:
    """Moves a set of variables. The optimizer sees them as one vector, which is much faster.

    Attributes:
        variables: What is learned.
        state: The optimizer's and the guard's own variables, by stable names.
    """

    def __init__(
        self, variables: Sequence[tf.Variable], optimizer: Any, dtype: tf.DType, *, guard: bool
    ) -> None:
        self.variables, self._dtype, self._guard = list(variables), dtype, guard
        self.state: dict[str, tf.Variable] = {}
        self._copies: list[tf.Variable] = []
        self.optimizer = optimizer
        if not variables:
            return
        start = pack(variables, dtype)
        self._vector, self._copies = _unused.pop(optimizer, (None, []))
        if self._vector is None or (self._vector.shape, self._vector.dtype) != (start.shape, dtype):
            if optimizer.built:  # It is another learner's, as when a notebook cell runs twice.
                self.optimizer = _fresh_copy(optimizer)
            marks = np.full(start.shape, _MARK, dtype.as_numpy_dtype)
            self._vector = keras.Variable(marks, dtype=dtype.name, name="vector")
            self.optimizer.build([self._vector])
            self._copies = [v.value for v in self.optimizer.variables if np.array_equal(v, marks)]
        self._slots = [variable.value for variable in self.optimizer.variables]
        self.begin()
        # The gradients' count and mean square, and the steps of alert that are left.
        self._recent = tf.Variable(tf.zeros([3], dtype), trainable=False)
        self.state = dict(zip(_slot_names(self.optimizer), self._slots, strict=True))
        self.state["guard"] = self._recent

    def begin(self) -> None:
        """Give the variables' values to the slots that start from them."""
        for slot in self._copies:
            slot.assign(pack(self.variables, self._dtype))

    def abandon(self) -> None:
        """Before any step: leave the optimizer for the next `Ascent`, as if it were not built."""
        if self.variables and self.optimizer:
            _unused[self.optimizer] = self._vector, self._copies

    def step(self, gradient: tf.Tensor, wanted: Any = True) -> tf.Tensor:
        """Step if `wanted` and the gradient is finite. Returns [guarded, skipped], each 0 or 1."""
        if not self.variables:
            return tf.zeros([2])
        norm = tf.sqrt(tf.reduce_sum(tf.square(gradient)))
        finite = tf.math.is_finite(norm)
        taken = finite & wanted
        factor = self._guard_factor(norm, taken) if self._guard else tf.ones_like(norm)

        before = [slot.read_value() for slot in self._slots]
        self._vector.assign(pack(self.variables, self._dtype))
        # An optimizer that scales losses divides by that scale.
        self.optimizer.apply([self.optimizer.scale_loss(-factor * gradient)], [self._vector])
        # Selecting is cheaper than a branch, which XLA cannot fuse across.
        for slot, old in zip(self._slots, before, strict=True):
            slot.assign(tf.where(taken, slot, old))
        self._move(unpack(self._vector.value, self.variables), taken)
        return tf.cast(tf.stack([taken & (factor < 1), ~finite & wanted]), tf.float32)

    def _move(self, values: Sequence[tf.Tensor], taken: tf.Tensor) -> None:
        for variable, new in zip(self.variables, values, strict=True):
            variable.assign(tf.where(taken, constrained(variable, new), variable))

    def _guard_factor(self, norm: tf.Tensor, taken: tf.Tensor) -> tf.Tensor:
        count, mean_square, alert = tf.unstack(self._recent)
        # The first gradients say little about the usual size, so the limit starts high.
        doubt = tf.exp(-0.1 * count)
        far = norm > _FAR * tf.sqrt(mean_square + 1e4 * doubt + 1e-4)
        alert = tf.maximum(alert - 1, _ALERT * tf.cast(far, alert.dtype))
        limit = _FEW * tf.sqrt(mean_square + doubt + 1e-4)
        factor = tf.where((alert > 0) & (norm > limit), limit / norm, 1)
        mean_square += (tf.square(factor * norm) - mean_square) / tf.minimum(count + 1, _MEMORY)
        recent = tf.stack([count + 1, mean_square, alert])
        self._recent.assign(tf.where(taken, recent, self._recent))
        return factor


def check_optimizer(name: str, optimizer: Any) -> Any:
    """A user's optimizer, or Adam at 1e-3."""
    if optimizer is None:
        return keras.optimizers.Adam(1e-3)
    if not isinstance(optimizer, keras.optimizers.Optimizer):
        raise UsageError(
            f"{name} must be a Keras optimizer such as keras.optimizers.Adam(1e-3), "
            f"not {optimizer!r}."
        )
    return optimizer


def _slot_names(optimizer: Any) -> list[str]:
    """What each of its variables is, such as `momentum`, without Keras's running numbers."""
    names, seen = [], Counter[str]()
    for variable in optimizer.variables:
        name = re.sub(r"^vector_|_\d+$", "", variable.name)
        names.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return names


def _fresh_copy(optimizer: Any) -> Any:
    try:
        return type(optimizer).from_config(optimizer.get_config())
    except (NotImplementedError, TypeError, ValueError) as error:
        raise UsageError(
            "This optimizer is already in use and cannot be copied. Make a new one for each use."
        ) from error
