"""What models and proposals share: finding their variables, and calling their methods."""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from ovsmc._core._errors import UsageError
from ovsmc._modelling._parameter import Parameter


class Component:
    """An object whose attributes hold parameters, variables and layers, at any depth."""

    dtype: tf.DType = tf.float32
    _transient: tuple[str, ...] = ()  # Attributes that refer to what it does not own.

    # While a learner traces a step: "proposal" or "model". Running statistics move only then.
    _learning: str | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(vars(self).get(name), Parameter) and not isinstance(value, Parameter):
            raise UsageError(f"{name} is a Parameter. Change it with set_params({name}=...).")
        if isinstance(value, Parameter):
            value._cast(self.dtype)
        super().__setattr__(name, value)

    def _set_dtype(self, dtype: tf.DType) -> None:
        self.dtype = dtype
        for parameter in self._parameters().values():
            parameter._cast(dtype)

    def _parameters(self) -> dict[str, Parameter]:
        """Every `Parameter`, in the order of definition."""
        return {name: leaf for name, leaf, _ in _walk(self) if isinstance(leaf, Parameter)}

    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(parameter.shape) for name, parameter in self._parameters().items()}

    def _variables(self, *, trainable: bool | None = None) -> dict[str, tf.Variable]:
        """The variables by name, sorted, so that checkpoints do not depend on definition order."""
        found = {
            name: leaf._free if isinstance(leaf, Parameter) else leaf
            for name, leaf, learned in _walk(self)
            if trainable in (None, learned)
        }
        return dict(sorted(found.items()))


def accepts(method: Callable[..., Any], name: str) -> bool:
    """Whether a user's method asks for this optional argument."""
    return name in inspect.signature(method).parameters


def call(method: Callable[..., Any], *arguments: Any, **optional: Any) -> Any:
    """Call a user's method with those optional arguments that it names, and that exist."""
    wanted = {k: v for k, v in optional.items() if v is not None and accepts(method, k)}
    return method(*arguments, **wanted)


def _walk(root: Component) -> Iterator[tuple[str, Any, bool]]:
    """Yield (name, leaf, trainable), breadth first, so that a shared leaf gets its plainest name.

    `tf.Module` has a walk of its own, but it does not see Keras 3 variables.
    """
    queue: deque[tuple[str, Any, bool]] = deque([("", root, True)])
    seen: dict[int, Any] = {}
    while queue:
        name, node, trainable = queue.popleft()
        if isinstance(node, keras.Variable):
            node, trainable = node.value, trainable and node.trainable
        if id(node) in seen:
            continue
        seen[id(node)] = node
        if isinstance(node, Parameter | tf.Variable):
            yield name, node, trainable and node.trainable and node.dtype.is_floating
            continue
        for key, child in _children(node):
            queue.append((f"{name}.{key}" if name else str(key), child, trainable))


def _children(node: Any) -> list[tuple[Any, Any]]:
    if isinstance(node, keras.layers.Layer):
        return list(enumerate(node.variables))
    if isinstance(node, Component):
        return [item for item in vars(node).items() if item[0] not in node._transient]
    if isinstance(node, tf.Module):
        return [item for item in vars(node).items() if not item[0].startswith("_self_")]
    if isinstance(node, dict):
        return list(node.items())
    if isinstance(node, list | tuple):
        return list(enumerate(node))
    return []
