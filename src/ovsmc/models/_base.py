"""The base class of state-space models.

A hidden Markov state `x` starts from `initial()`, moves by `transition(x)`, and shows itself only
through observations drawn from `emission(x)`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ovsmc._errors import UsageError, check_count
from ovsmc._series import as_inputs
from ovsmc.models._component import Component, call
from ovsmc.models._frozen import watched
from ovsmc.models._laws import Law
from ovsmc.models._parameter import check_names
from ovsmc.models._probe import probe
from ovsmc.models._simulation import simulate


class Memory(NamedTuple):
    """What a recurrent model carries beside its state. Both parts are nests of tensors."""

    own: Any = ()  # Every leaf is [particles, ...], and follows the particle's ancestor.
    shared: Any = ()  # The same for all particles.


class StateSpaceModel(Component):
    """Subclass this and write `initial`, `transition` and `emission`.

    Each returns a TFP distribution, elementwise or vector-valued. A method with an argument named
    `inputs` gets that step's row of covariates, of shape `[input_dim]`. Every `Parameter`,
    `tf.Variable` and Keras layer among the attributes is learned.

    Args:
        dtype: `"float32"` or `"float64"`, for states, observations and parameters.
    """

    # Convolution gradients are up to 30 times slower inside an XLA loop. A model that has them
    # asks for a plain graph loop around the compiled step.
    _graph_loop = False

    def __init__(self, *, dtype: Any = "float32") -> None:
        if dtype not in ("float32", "float64", np.float32, np.float64, tf.float32, tf.float64):
            raise UsageError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
        self._set_dtype(tf.as_dtype(dtype))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = watched(cls.__init__)  # type: ignore[method-assign]

    def initial(self) -> Law:
        """The law of the state behind the first observation, of shape `[state_dim]` or scalar."""
        raise NotImplementedError

    def transition(self, x: tf.Tensor) -> Law:
        """The law of the next state. `x` is `[particles, state_dim]`, and so is a draw."""
        raise NotImplementedError

    def emission(self, x: tf.Tensor) -> Law:
        """The law of the observation, `[particles, observation_dim]`, given the state `x`."""
        raise NotImplementedError

    def params(self) -> dict[str, Any]:
        """Every `Parameter` on its natural scale, in the shape that it was given."""
        return {name: parameter.numpy() for name, parameter in self._parameters().items()}

    def set_params(self, **values: Any) -> None:
        """Set parameters on their natural scale. If one value is refused, none is set."""
        parameters = self._parameters()
        check_names(values, parameters)
        free = {name: parameters[name]._checked(value, name) for name, value in values.items()}
        for name, value in free.items():
            parameters[name]._free.assign(value)

    def simulate(
        self, steps: int, *, inputs: Any = None, seed: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw one record: states `[steps, state_dim]` and observations `[steps, observation_dim]`.

        Args:
            steps: The length of the record.
            inputs: Covariates, `[steps]` or `[steps, input_dim]`, if the model takes any.
            seed: Makes the draw repeatable.
        """
        rows = as_inputs(inputs, check_count("steps", steps), self.dtype.as_numpy_dtype)
        return simulate(self, probe(self, rows[0]), rows, seed)

    def __repr__(self) -> str:
        values = (
            f"{name}={value:.6g}"
            if np.ndim(value) == 0
            else f"{name}={np.array2string(value, precision=4, separator=', ', threshold=9)}"
            for name, value in self.params().items()
        )
        return " ".join(f"{type(self).__name__}({', '.join(values)})".split())

    def _prior(self, x: tf.Tensor | None, inputs: tf.Tensor | None, recalled: Any) -> Law:
        """The law of the next state; `x` is `None` at the start of a record."""
        if x is None:
            return call(self.initial, inputs=inputs, memory=recalled)
        return call(self.transition, x, inputs=inputs, memory=recalled)

    def _emission(self, x: tf.Tensor, inputs: tf.Tensor | None, recalled: Any) -> Law:
        return call(self.emission, x, inputs=inputs, memory=recalled)

    # The hooks of a recurrent model. They stay private until a second model has tried them.

    @property
    def _has_memory(self) -> bool:
        return type(self)._new_memory is not StateSpaceModel._new_memory

    def _new_memory(self, size: int, key: tf.Tensor, *, shared: bool = True) -> Memory:
        """The memory of `size` particles before a record. Without `shared`, each will be fed
        observations of its own, as in a simulation."""
        return Memory()

    def _unshare(self, memory: Memory, size: int) -> Memory:
        """Give each particle its own copy of what they share, before a forecast."""
        return memory

    def _recall(self, memory: Memory) -> Any:
        """What methods get as their argument `memory`. Gradients pass through this."""
        return None

    def _remember(self, memory: Memory, recalled: Any, x: tf.Tensor, y: tf.Tensor) -> Memory:
        """The memory after state `x` and observation `y`, which is `[1 or particles, ...]`."""
        return memory

    def _proposal_variables(self) -> list[tf.Variable]:
        """Variables of the model that the proposal's optimizer trains."""
        return []
