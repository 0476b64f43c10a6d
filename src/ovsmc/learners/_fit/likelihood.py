"""The log-likelihood and its score at fixed parameters: RML's step without the model's update."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from ovsmc.filter._history import History
from ovsmc.filter._resampling import systematic
from ovsmc.filter._step import Observation
from ovsmc.learners._algorithm import State
from ovsmc.learners._engine import Engine, Settings
from ovsmc.learners._fit.evaluation import Evaluation
from ovsmc.learners._fit.records import Records
from ovsmc.learners._fit.space import Space
from ovsmc.learners._scores import SmoothedScore
from ovsmc.models import StateSpaceModel
from ovsmc.models._probe import Shapes
from ovsmc.proposals import ResidualMLP


class Likelihood(Engine):
    """Compiled once for a model and a number of particles, and used for any data.

    The proposal keeps learning from pass to pass, which changes the noise and not the target.
    """

    def __init__(self, model: StateSpaceModel, shapes: Shapes, size: int) -> None:
        self.space = Space(model)
        self.failure = 0  # Where the last failed pass stopped.
        self._last = np.empty(0)
        settings = Settings(
            model,
            _QuietResidualMLP(),
            SmoothedScore,
            num_particles=size,
            num_proposal_particles=5,
            model_optimizer=None,
            proposal_optimizer=keras.optimizers.Adam(),
            scheme=systematic,
            gradient_guard=True,
            jit_compile=True,
            ess_threshold=0.5,  # Halves the variance of the log-likelihood on the euro series.
        )
        super().__init__(settings, shapes, seed=0, extra_width=self.space.size)

    def set_proposal_rate(self, rate: float) -> None:
        self.algorithm.proposal_ascent.optimizer.learning_rate.assign(rate)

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
        return self.recorder.history(self._last, [self._last[:, 0].sum(), 0, 0, 0], labels)

    def _transition(self, state: State | None, observation: Observation, key: tf.Tensor) -> Any:
        state, outcome = self.algorithm.step(state, observation, key)
        return state, [*self.recorder.record(outcome.step), outcome.gradient]


class _QuietResidualMLP(ResidualMLP):
    _warns = False  # The user chose no proposal, and cannot act on the warning.
