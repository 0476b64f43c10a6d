"""The parameter vector for batches of hundreds of values."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import tensorflow as tf

from ovsmc._modelling._vector import ParameterVector, _is_elementwise


class BatchVector(ParameterVector):
    """The constraint of a matrix takes one value at a time. Here it is traced once for a batch."""

    def natural(self, thetas: Any) -> dict[str, tf.Tensor]:
        if all(_is_elementwise(parameter._constraint) for parameter in self.parameters.values()):
            return super().natural(thetas)
        values = self._traced(tf.convert_to_tensor(thetas, tf.float64))
        return dict(zip(self.parameters, values, strict=True))

    @cached_property
    def _traced(self) -> Any:
        def one(theta: tf.Tensor) -> list[tf.Tensor]:
            return [
                parameter._constraint.forward(
                    tf.reshape(theta[self.slices[name]], parameter._free.shape)
                )
                for name, parameter in self.parameters.items()
            ]

        batch = tf.function(lambda rows: tf.vectorized_map(one, rows, warn=False), autograph=False)
        return batch.get_concrete_function(tf.TensorSpec([None, self.size], tf.float64))
