"""What the online learners and VSMC share: a model, a proposal, a seed, and the way to reset."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc import _random
from ovsmc.filter._setup import check_kinds
from ovsmc.filter._step import Sampler
from ovsmc.learners._algorithm import proposal_variables
from ovsmc.models import StateSpaceModel
from ovsmc.proposals import Proposal, ResidualMLP


class Learner:
    """The stateful shell around a compiled engine."""

    _engine: Any = None  # Built at the first data, which give the shapes.

    def __init__(self, model: StateSpaceModel, proposal: Proposal | None, seed: int | None) -> None:
        check_kinds(model, proposal)
        self._model, self._proposal = model, proposal or ResidualMLP()
        self._given_seed, self._seed = seed, _random.resolve_seed(seed)

    @property
    def model(self) -> StateSpaceModel:
        """The model, which learning changes in place."""
        return self._model

    @property
    def proposal(self) -> Proposal:
        """The proposal, which learning changes in place."""
        return self._proposal

    def reset(self, *, seed: int | None = None) -> None:
        """Forget the particles, the proposal's learning and the optimizers' state.

        The model keeps its values, and nothing compiles again. With `model.set_params`, this
        repeats a run. Without a `seed`, the learner takes the one that it was last given.
        """
        given = self._given_seed if seed is None else seed
        self._seed, self._given_seed = _random.resolve_seed(given), given
        if self._engine:
            self._engine.reset(self._seed)


class Origin:
    """The values that a reset gives back to the proposal's variables and to some `others`.

    A proposal that was `new` to its learner is drawn again from the seed. One that came trained
    goes back to how it came.
    """

    def __init__(self, sampler: Sampler, others: Iterable[tf.Variable], *, new: bool) -> None:
        self._proposal, self._new = sampler.proposal, new
        variables = [*proposal_variables(sampler).values(), *others]
        self._values = [(variable, variable.numpy()) for variable in variables]

    def restore(self, seed: int) -> None:
        for variable, value in self._values:
            variable.assign(value)
        if self._new:
            self._proposal._initialize(np.random.default_rng(seed))
