"""The public learner, and its step between replays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc._core._errors import UsageError, check_count
from ovsmc._core._gradients import pack, unpack
from ovsmc._core._tables import unflatten
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._bounds import parameter_bounds
from ovsmc._modelling._probe import Shapes
from ovsmc._modelling._vector import ParameterVector
from ovsmc.filter._loop import Loop
from ovsmc.learners._ascent import Ascent
from ovsmc.learners._mle._replay import FIRST, Replayer
from ovsmc.learners._mle._window import Held, Window
from ovsmc.learners._online import OnlineLearner
from ovsmc.learners._scores import SmoothedScore
from ovsmc.proposals import Proposal
from ovsmc.results._summary import summarize

MAX_PARAMETERS = 200
_MAX_WINDOW_VALUES = 10**8


class _Score(SmoothedScore):
    def _check(self, model: StateSpaceModel, size: int) -> None:
        count = sum(v.shape.num_elements() for v in model._variables(trainable=True).values())
        if count > MAX_PARAMETERS:
            raise UsageError(
                f"OnlineMLE takes at most {MAX_PARAMETERS} parameters, and this model has "
                f"{count:,}. Use OVSMC with a lag."
            )
        super()._check(model, size)


class _Newton(Ascent):
    """Steps by the inverse information that the last replay found."""

    def __init__(self, variables: Sequence[tf.Variable], dtype: tf.DType) -> None:
        super().__init__([], None, dtype, guard=False)
        self.variables, size = list(variables), sum(v.shape.num_elements() for v in variables)
        if not size:
            raise UsageError("The model has no trainable parameter to estimate. Use OVSMC.")
        # That matrix, above a row of the longest steps. All zero, it holds θ still.
        self.state["gain"] = tf.Variable(tf.zeros([size + 1, size], tf.float64), trainable=False)

    def step(self, gradient: tf.Tensor, wanted: Any = True) -> tf.Tensor:
        gain, score = self.state["gain"].read_value(), tf.cast(gradient, tf.float64)
        step = tf.reduce_sum(gain[:-1] * score, axis=1)
        # Counting the row's own curvature, no step is longer than half a standard error.
        leverage = tf.reduce_sum(step * score)
        step /= 1 + leverage
        step /= tf.maximum(tf.reduce_max(tf.abs(step) / (gain[-1] + 1e-300)), 1)
        finite = tf.math.is_finite(leverage)
        moved = pack(self.variables, tf.float64) + step
        self._move(unpack(moved, self.variables), finite & wanted)
        return tf.cast(tf.stack([finite & (leverage > 1), ~finite]) & wanted, tf.float32)


class OnlineMLE(OnlineLearner):
    """The maximum-likelihood estimate and its standard errors, from one pass over a stream.

    It takes Newton steps on `RML`'s score, so it has no learning rate. Now and then it filters its
    last observations again at the current estimate, and older ones live on in a quadratic summary.
    It assumes that the parameters are constant: `RML` tracks drifting ones.

    Args:
        model: The state-space model, with at most 200 parameters. It is changed in place.
        proposal: How particles move; `ResidualMLP()` by default. It is changed in place.
        num_particles: The number of particles.
        window: The most observations that it keeps. It should span several times the state's
            memory, and many times the number of parameters.
        seed: Makes the run repeatable.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        proposal: Proposal | None = None,
        *,
        num_particles: int = 1000,
        window: int = 2048,
        seed: int | None = None,
    ) -> None:
        super().__init__(
            model,
            _Score(),
            proposal,
            num_particles=num_particles,
            resampling="systematic",
            seed=seed,
        )
        self._ess_threshold = 0.5
        self._window_size = check_count("window", window, least=FIRST // 2)

    def standard_errors(self) -> dict[str, Any]:
        """Shaped like `model.params()`. NaN for what is fixed, or not determined by the data."""
        shapes = self.model._parameter_shapes()
        if not self._loop:
            return {k: np.full(shape, np.nan) if shape else np.nan for k, shape in shapes.items()}
        errors = unflatten(self._replayer.errors[None].copy(), shapes)
        return {k: error[0] if shapes[k] else float(error[0]) for k, error in errors.items()}

    def summary(self) -> str:
        """A table of estimates, standard errors and 95% intervals."""
        model, learned = self.model, self.model._learned()
        notes = {k: "not determined" if k in learned else "fixed" for k in model._parameters()}
        observed = self._replayer.observed if self._loop else 0
        missing = f" and {self.steps - observed:,} missing" * (self.steps > observed)
        footer = [f"One pass over {observed:,} observations{missing}.", *self._doubts()]
        errors = self.standard_errors()
        return summarize(model.params(), errors, parameter_bounds(model), notes, footer)

    def restart(self) -> None:
        """Begin a new record from the initial law, and keep all that was learned."""
        super().restart()
        if self._loop:
            self._window.end_record()

    def _doubts(self) -> list[str]:
        """What keeps the estimate from being the likelihood's maximum."""
        if not self._loop:
            return []
        (wild, promised), doubts = self._replayer.report, []
        if wild:
            doubts.append(
                f"Observations so far outside the model that they count less: {wild:,.0f}."
            )
        if promised > 10 + 2 * len(self._replayer.errors):
            doubts.append("The estimate is still moving fast. The parameters may not be constant.")
        return doubts

    def _build(self, shapes: Shapes) -> Loop:
        row = int(np.prod(shapes.observation)) + shapes.input_dim
        if self._window_size * row > _MAX_WINDOW_VALUES:
            raise UsageError(
                f"A window of {self._window_size:,} rows × {row:,} values is past the limit of "
                f"{_MAX_WINDOW_VALUES:,}. Use a shorter one."
            )
        loop, model = super()._build(shapes), self.model
        space = ParameterVector(model)
        self._window = Window(loop, space, self._window_size, shapes, model.dtype.as_numpy_dtype)
        gain = self._algorithm.model_ascent.state["gain"]
        self._replayer = Replayer(loop, self._window, space, gain, model.params)
        self._held = {f"replay/{k}": Held(v) for k, v in self._replayer.arrays.items()}
        self._origin += [(held, held.numpy()) for held in self._held.values()]
        return loop

    def _new_loop(self) -> Loop:
        return self._algorithm.loop(self._recorder, self._seed, replayed=True)

    def _advance(self, values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return self._replayer.advance(values, inputs)

    def _model_ascent(self, theta: dict[str, tf.Variable]) -> Ascent:
        return _Newton(list(theta.values()), self.model.dtype)

    def _variables(self, *, built: bool = True) -> dict[str, Any]:
        return super()._variables(built=built) | (self._held if built and self._loop else {})

    def _describe(self) -> dict[str, Any]:
        return super()._describe() | {"window": self._window_size}
