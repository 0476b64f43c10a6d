"""The log-likelihood and its score at fixed parameters: RML's step without the model's update."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes
from ovsmc._modelling._vector import ParameterVector
from ovsmc.fitting._evaluation import Evaluation
from ovsmc.fitting._records import Records
from ovsmc.learners._ascent import Ascent
from ovsmc.learners._online import RML
from ovsmc.proposals import ResidualMLP
from ovsmc.results._history import History


class Scorer(RML):
    """Compiled once for a model and a number of particles, and used for any data.

    The proposal keeps learning from pass to pass, which changes the noise and not the target.
    """

    _ess_threshold = 0.5  # Halves the variance of the log-likelihood on the euro series.
    _with_gradient, _rare_starts = True, False

    def __init__(self, model: StateSpaceModel, shapes: Shapes, size: int) -> None:
        super().__init__(
            model, _QuietResidualMLP(), num_particles=size, resampling="systematic", seed=0
        )
        self.space, self.loop = ParameterVector(model), self._build(shapes)
        self.failure = 0  # Where the last failed pass stopped.
        self._last = np.empty(0)

    def set_proposal_rate(self, rate: float) -> None:
        self._algorithm.proposal_ascent.optimizer.learning_rate.assign(rate)

    def evaluate(self, records: Records, theta: np.ndarray, passes: int) -> Evaluation | None:
        """`None` if some observation has no finite weight or gradient."""
        self.space.write(theta)
        self.loop.restart()
        data = records.values, records.inputs, records.ends
        rows = self.loop.advance_all(*(np.concatenate([part] * passes) for part in data))
        finite = np.isfinite(rows[:, -self.space.size :]).all(axis=1)
        if len(rows) < passes * records.steps or not finite.all():
            self.failure = int(np.append(finite, False).argmin()) % records.steps
            return None
        rows = rows.reshape(passes, records.steps, -1)
        self._last = rows[-1]
        return Evaluation(theta, rows[..., 0], rows[..., -self.space.size :])

    def history(self, records: Records) -> History:
        """The filter of the last pass that succeeded."""
        index = records.parts[0].index if len(records.parts) == 1 else None
        labels = range(records.steps) if index is None else index
        return self._recorder.history(self._last, [self._last[:, 0].sum(), 0, 0, 0], labels)

    def _model_ascent(self, theta: list[tf.Variable]) -> Ascent:
        return super()._model_ascent([])


class _QuietResidualMLP(ResidualMLP):
    _warns = False  # The user chose no proposal, and cannot act on the warning.
