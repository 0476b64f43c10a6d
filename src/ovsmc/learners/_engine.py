"""Assemble an online learner's algorithm and loop, once the data have given the shapes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import Scheme
from ovsmc.filter._setup import attach
from ovsmc.filter._step import Observation, Sampler
from ovsmc.filter._stream import Recorder
from ovsmc.learners._algorithm import Algorithm, State, divide_variables, proposal_variables
from ovsmc.learners._ascent import Ascent
from ovsmc.learners._base import Origin
from ovsmc.learners._scores import OneStepScore
from ovsmc.models import StateSpaceModel
from ovsmc.models._probe import Shapes
from ovsmc.proposals import Proposal


@dataclass(frozen=True)
class Settings:
    """A learner's arguments, checked."""

    model: StateSpaceModel
    proposal: Proposal
    score: type[OneStepScore]
    num_particles: int
    num_proposal_particles: int
    model_optimizer: Any  # With `None`, θ is not updated.
    proposal_optimizer: Any
    scheme: Scheme
    gradient_guard: bool
    jit_compile: bool
    ess_threshold: float = 1.0

    @property
    def largest_cloud(self) -> int:
        return max(self.num_particles, self.num_proposal_particles)


class Engine:
    """A learner's compiled loop, and every variable that it reads."""

    def __init__(self, settings: Settings, shapes: Shapes, seed: int, extra_width: int = 0) -> None:
        model, size = settings.model, settings.num_particles
        settings.score.check(model, size)  # Again, now that its layers are built.
        self.sampler = Sampler(
            model, settings.proposal, shapes, size, settings.scheme, settings.ess_threshold
        )
        new = attach(self.sampler, seed, traced=settings.jit_compile)
        theta, lam = (list(part.values()) for part in divide_variables(self.sampler))
        guard = settings.gradient_guard
        self.algorithm = Algorithm(
            self.sampler,
            settings.num_proposal_particles,
            settings.score(self.sampler, theta),
            model_ascent=Ascent(
                theta if settings.model_optimizer else [],
                settings.model_optimizer,
                model.dtype,
                guard=guard,
            ),
            proposal_ascent=Ascent(lam, settings.proposal_optimizer, model.dtype, guard=guard),
        )
        self.recorder = Recorder(self.sampler, learning=True)
        self.loop = Loop(
            self._transition,
            self.sampler,
            self.algorithm.empty_state(),
            self.recorder.width + extra_width,
            self.algorithm.changed(),
            eager=not settings.jit_compile,
        )
        self.loop.rewind(seed)
        self._origin = Origin(self.sampler, self._optimizer_variables().values(), new=new)

    def reset(self, seed: int) -> None:
        """Become what a new engine with this seed would be, without compiling."""
        self._origin.restore(seed)
        self.loop.rewind(seed)

    def variables(self) -> dict[str, tf.Variable]:
        """All that a checkpoint holds, under the names of its format."""
        cloud, scores = self.loop.state
        named = {f"model/{name}": v for name, v in self.sampler.model._variables().items()}
        named |= proposal_variables(self.sampler) | self._optimizer_variables()
        named |= {"filter/clock": self.loop.clock, "filter/particles": cloud.particles}
        named["filter/log_weights"] = cloud.log_weights
        named |= {f"filter/memory/{i}": v for i, v in enumerate(tf.nest.flatten(cloud.memory))}
        theta = divide_variables(self.sampler)[0]
        return named | {f"filter/scores/{k}": v for k, v in zip(theta, scores, strict=False)}

    def _optimizer_variables(self) -> dict[str, tf.Variable]:
        ascents = {"model": self.algorithm.model_ascent, "proposal": self.algorithm.proposal_ascent}
        return {
            f"{role}_optimizer/{name}": variable
            for role, ascent in ascents.items()
            for name, variable in ascent.state.items()
        }

    def _transition(self, state: State | None, observation: Observation, key: tf.Tensor) -> Any:
        state, outcome = self.algorithm.step(state, observation, key)
        return state, self.recorder.record(outcome.step, outcome.events)
