"""Algorithm 2 of Mastrototaro and Olsson (2024): a proposal step, then a model step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._gradients import gradients, pack, watching
from ovsmc.filter._resampling import multinomial
from ovsmc.filter._step import Cloud, Observation, Sampler, Step
from ovsmc.learners._ascent import Ascent
from ovsmc.learners._scores import OneStepScore


class State(NamedTuple):
    """What passes from one observation to the next, beside θ and λ."""

    cloud: Cloud
    scores: Any  # RML's τ; empty for OVSMC.


class Outcome(NamedTuple):
    step: Step
    gradient: tf.Tensor  # Of the model, packed.
    events: tf.Tensor  # How many of the two updates were guarded, and how many skipped.


@dataclass(frozen=True)
class Algorithm:
    """The parts of an online learner."""

    sampler: Sampler
    num_proposal_particles: int
    score: OneStepScore
    proposal_ascent: Ascent
    model_ascent: Ascent

    def step(
        self, state: State | None, observation: Observation, key: tf.Tensor
    ) -> tuple[State, Outcome]:
        """Learn from one observation. `state` is `None` at the start of a record."""
        cloud, scores = state or (None, None)
        events = tf.zeros([2])

        # Lines 2-7: L particles step λ up the log of their summed weights, and are thrown away.
        if lam := self.proposal_ascent.variables:
            few = replace(
                self.sampler, size=self.num_proposal_particles, scheme=multinomial, ess_threshold=1
            )
            with self._learning("proposal"), watching(lam) as tape:
                bound = few.step(cloud, observation, _random.split(key, 0)).log_predictive
            gradient = pack(gradients(tape, bound, lam), bound.dtype)
            wanted = observation.present & tf.math.is_finite(bound)
            events += self.proposal_ascent.step(gradient, wanted)

        # Lines 8-14: N fresh particles move under the new λ, are weighted under the old θ, and
        # step θ. They are kept.
        with self._learning("model"):
            step, scores, gradient = self.score(cloud, scores, observation, _random.split(key, 1))
        events += self.model_ascent.step(gradient, observation.present)
        return State(step.cloud, scores), Outcome(step, gradient, events)

    def optimizer_variables(self) -> dict[str, tf.Variable]:
        ascents = {"model": self.model_ascent, "proposal": self.proposal_ascent}
        return {
            f"{role}_optimizer/{name}": variable
            for role, ascent in ascents.items()
            for name, variable in ascent.state.items()
        }

    def changed(self) -> dict[str, tf.Variable]:
        """Every variable that a step may assign, running statistics included."""
        named = {f"model/{name}": v for name, v in self.sampler.model._variables().items()}
        return named | proposal_variables(self.sampler) | self.optimizer_variables()

    @contextmanager
    def _learning(self, phase: str) -> Iterator[None]:
        model, proposal = self.sampler.model, self.sampler.proposal
        model._learning = proposal._learning = phase
        try:
            yield
        finally:
            model._learning = proposal._learning = None


def divide_variables(sampler: Sampler) -> tuple[dict[str, tf.Variable], dict[str, tf.Variable]]:
    """θ and λ by name: what the model's optimizer trains, and what the proposal's does."""
    model = sampler.model._variables(trainable=True)
    lent = {id(variable) for variable in sampler.model._proposal_variables()}
    theta = {name: v for name, v in model.items() if id(v) not in lent}
    lam = {f"model/{name}": v for name, v in model.items() if id(v) in lent}
    return theta, lam | proposal_variables(sampler, trainable=True)


def proposal_variables(sampler: Sampler, trainable: bool | None = None) -> dict[str, tf.Variable]:
    """The proposal's own variables. It may hold its model, whose variables stay the model's."""
    foreign = {id(variable) for variable in sampler.model._variables().values()}
    own = sampler.proposal._variables(trainable=trainable)
    return {f"proposal/{name}": v for name, v in own.items() if id(v) not in foreign}
