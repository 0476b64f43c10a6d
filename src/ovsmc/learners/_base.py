"""What the online learners and VSMC share: a model, a proposal, a seed, and the way to reset."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._labels import Labels
from ovsmc._modelling._base import StateSpaceModel
from ovsmc.filter._loop import Loop
from ovsmc.filter._setup import attach, check_kinds
from ovsmc.filter._step import Sampler
from ovsmc.learners._algorithm import proposal_variables
from ovsmc.learners._ascent import Ascent
from ovsmc.proposals import Proposal, ResidualMLP


class Learner:
    """The stateful shell around a compiled loop."""

    # Both are made at the first data, which give the shapes.
    _sampler: Sampler
    _loop: Loop | None = None

    _ascents: tuple[Ascent, ...] = ()
    _labels = Labels()
    _how_to_copy = "Copy its model and its proposal."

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
        self._labels = self._labels.undated()
        if self._loop:
            for variable, value in self._origin:
                variable.assign(value)
            if self._drawn:
                self.proposal._initialize(np.random.default_rng(self._seed))
            for ascent in self._ascents:
                ascent.begin()
            self._loop.rewind(self._seed)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        if self._loop:
            raise TypeError(
                "A learner that has seen data holds compiled code, which cannot be pickled or "
                f"copied. {self._how_to_copy}"
            )
        return vars(self)

    def _attach(self, sampler: Sampler, *, traced: bool = True) -> None:
        """A reset draws a new proposal again, and takes a trained one back to how it came."""
        self._drawn = attach(sampler, self._seed, traced=traced, learning=True)
        self._sampler = sampler

    def _mark_origin(self, others: Iterable[tf.Variable]) -> None:
        """Keep what a reset gives back to the proposal's variables and to some `others`."""
        variables = [*proposal_variables(self._sampler).values(), *others]
        self._origin = [(variable, variable.numpy()) for variable in variables]
