"""A model's trainable values as one free vector, and the way back to the natural scale."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import tensorflow as tf

from ovsmc._modelling._base import StateSpaceModel

# One for each variable that is in use, since two models may share some.
_locks: WeakValueDictionary[int, Any] = WeakValueDictionary()
_registering = threading.Lock()


class ParameterVector:
    """The order is that of the packed gradient."""

    def __init__(self, model: StateSpaceModel) -> None:
        self._parameters = model._parameters()
        self._variables = model._variables(trainable=True)
        ends = np.cumsum([0, *(v.shape.num_elements() for v in self._variables.values())])
        self._slices = {k: slice(*ends[i : i + 2]) for i, k in enumerate(self._variables)}
        self.size = int(ends[-1])

    def read(self) -> np.ndarray:
        return np.concatenate([np.ravel(v) for v in self._variables.values()]).astype(float)

    def write(self, theta: np.ndarray) -> None:
        for name, variable in self._variables.items():
            part = theta[self._slices[name]].reshape(variable.shape)
            variable.assign(part.astype(variable.dtype.as_numpy_dtype))

    @contextmanager
    def borrowed(self, *, keep: bool = False) -> Iterator[None]:
        """Have the variables to oneself, and put their values back afterwards.

        With `keep`, new values stay unless something is raised.
        """
        variables = list(self._variables.values())
        with _registering:
            locks = [_locks.setdefault(k, threading.RLock()) for k in sorted(map(id, variables))]
        with ExitStack() as locked:
            for lock in locks:
                locked.enter_context(lock)
            with ExitStack() as undo:
                for variable in variables:
                    undo.callback(variable.assign, variable.numpy())
                yield
                if keep:
                    undo.pop_all()

    def length_scale(self, theta: np.ndarray) -> np.ndarray:
        """For each coordinate, the distance over which its constraint bends."""
        length_scale = np.full(self.size, np.inf)
        for name, part in self._slices.items():
            if name in self._parameters:
                free = theta[part].reshape(self._variables[name].shape)
                length_scale[part] = np.ravel(self._parameters[name]._constraint.length_scale(free))
        return length_scale

    def units(self, theta: np.ndarray) -> np.ndarray:
        """A large step for each coordinate whose scale could be far off, and zero for the rest."""
        length_scale = self.length_scale(theta)
        units = np.where(np.isfinite(length_scale), length_scale, np.maximum(np.abs(theta), 1))
        for name, part in self._slices.items():
            if name not in self._parameters or self._parameters[name]._constraint.confined:
                units[part] = 0
        return units

    def reasons(self, weak: Sequence[str | None]) -> dict[str, str]:
        """The first complaint about any coordinate of each variable."""
        found = {name: next(filter(None, weak[part]), None) for name, part in self._slices.items()}
        return {name: reason for name, reason in found.items() if reason}

    def slopes(self) -> dict[str, np.ndarray]:
        """How each learned parameter's entries move with the free vector, `[entries, size]`."""
        found = {}
        for name, parameter in self._parameters.items():
            if part := self._slices.get(name):
                with tf.GradientTape(persistent=True) as tape:
                    values = tf.unstack(tf.reshape(parameter._natural(), [-1]))
                rows = (tf.convert_to_tensor(tape.gradient(v, parameter._free)) for v in values)
                found[name] = np.zeros((len(values), self.size))
                found[name][:, part] = [np.ravel(row) for row in rows]
        return found

    def standard_errors(self, covariance: np.ndarray, weak: Sequence[str | None]) -> dict[str, Any]:
        """The delta method at the model's values; NaN for what is fixed or weakly determined."""
        errors = {name: np.full(p.shape, np.nan) for name, p in self._parameters.items()}
        for name, whole in self.slopes().items():
            slopes = whole[:, (part := self._slices[name])]
            variance = np.einsum("ij,jk,ik->i", slopes, covariance[part, part], slopes)
            tainted = (slopes != 0) @ np.array([bool(reason) for reason in weak[part]])
            flat = ~slopes.any(axis=1)  # A structural zero, or a value clipped at its bound.
            errors[name].flat[:] = np.where(tainted | flat, np.nan, np.sqrt(variance))
        return {name: error if error.ndim else float(error) for name, error in errors.items()}
