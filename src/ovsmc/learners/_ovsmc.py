"""OVSMC and RML: the online learner with each of the library's own rules."""

from __future__ import annotations

from typing import Any

from ovsmc._modelling._base import StateSpaceModel
from ovsmc.learners._online import OnlineLearner
from ovsmc.learners._scores import OneStepScore, SmoothedScore
from ovsmc.proposals import Proposal


class OVSMC(OnlineLearner):
    """Online variational SMC: learn a model and its proposal as observations arrive.

    With `GaussianMLP` this is the paper's Algorithm 2. Its gradient ignores how the previous filter
    depends on the parameters. So it is biased when the model is wrong, as on real data, and cannot
    part two noises that only add up in the next observation. There, prefer `OnlineMLE`.

    Args:
        model: The state-space model. It is changed in place.
        proposal: How particles move; `ResidualMLP()` by default. It is changed in place.
        num_particles: N, the particles that filter and give the model's gradient.
        num_proposal_particles: L, the few that give the proposal's gradient.
        model_optimizer: A Keras optimizer; Adam at 1e-3 by default.
        proposal_optimizer: The same, for the proposal.
        resampling: `"multinomial"`, `"stratified"` or `"systematic"`.
        gradient_guard: Scale down a gradient 100 times the size of the recent ones.
        seed: Makes the run repeatable.
        jit_compile: With `False`, steps run eagerly, so that `print` and debuggers work in a model.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        proposal: Proposal | None = None,
        *,
        num_particles: int = 1000,
        num_proposal_particles: int = 5,
        model_optimizer: Any = None,
        proposal_optimizer: Any = None,
        resampling: str = "multinomial",
        gradient_guard: bool = True,
        seed: int | None = None,
        jit_compile: bool = True,
    ) -> None:
        super().__init__(
            model,
            OneStepScore(),
            proposal,
            num_particles=num_particles,
            num_proposal_particles=num_proposal_particles,
            model_optimizer=model_optimizer,
            proposal_optimizer=proposal_optimizer,
            resampling=resampling,
            gradient_guard=gradient_guard,
            seed=seed,
            jit_compile=jit_compile,
        )


class RML(OnlineLearner):
    """Recursive maximum likelihood: `OVSMC` with the smoothed score as the model's gradient.

    It has no bias on real data, and takes the same arguments as `OVSMC`. Its cost grows with
    particles × parameters, so it suits tens of parameters and not networks.
    """

    def __init__(
        self, model: StateSpaceModel, proposal: Proposal | None = None, **options: Any
    ) -> None:
        rule = SmoothedScore(eager=not options.get("jit_compile", True))
        super().__init__(model, rule, proposal, **options)
