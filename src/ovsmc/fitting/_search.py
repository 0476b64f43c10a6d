"""One fit from start to verdict: climb, add particles if need be, polish, judge."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ovsmc._core._errors import UsageError
from ovsmc._core._tables import entries
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes
from ovsmc.fitting import _verdict as verdict
from ovsmc.fitting._climb import climb
from ovsmc.fitting._evaluation import Evaluation, Problem
from ovsmc.fitting._polish import Lost, Peak, polish
from ovsmc.fitting._records import Records
from ovsmc.fitting._result import Fit
from ovsmc.fitting._scorer import Scorer
from ovsmc.learners._scan import scan
from ovsmc.learners._space import Space

DEFAULT_PARTICLES = 2000
MAX_PARAMETERS = 200
# Limits on adding particles. Work is particles × steps × dimension.
_MOST_PARTICLES, _MOST_WORK = 32_000, 6e7
_POLISH_STEPS = 330_000  # Counted in steps and never in seconds, so that a seed repeats a fit.
_SCAN_STEPS = 300
_HOPELESS = 5  # A strain that more particles will not mend.


class Fitter:
    """Fits one model to any number of data sets, and compiles once for each cloud size."""

    def __init__(self, model: StateSpaceModel, shapes: Shapes, size: int | None) -> None:
        self.model, self.shapes, self.size, self.space = model, shapes, size, Space(model)
        if not self.space.size:
            raise UsageError(f"{type(model).__name__} has no trainable parameter to fit.")
        if self.space.size > MAX_PARAMETERS:
            raise UsageError(
                f"fit takes at most {MAX_PARAMETERS} parameters, and this model has "
                f"{self.space.size:,}. Use OVSMC."
            )
        self._scorers: dict[int, Scorer] = {}

    def scorer(self, size: int) -> Scorer:
        if size not in self._scorers:
            self._scorers[size] = Scorer(self.model, self.shapes, size)
        return self._scorers[size]

    def __call__(self, records: Records, seed: int, bar: Any) -> Fit:
        start = self.space.read()
        try:
            return _Search(self, records, seed, bar).run()
        except BaseException:
            self.space.write(start)
            raise


class _Search:
    def __init__(self, fitter: Fitter, records: Records, seed: int, bar: Any) -> None:
        self._fitter, self._records, self._seed, self._bar = fitter, records, seed, bar
        self._problem = Problem(self._try, fitter.space.reach, self._accept)
        self._trace: list[dict[str, float]] = []
        self._use(fitter.size or DEFAULT_PARTICLES)

    def run(self) -> Fit:
        steps, dim = self._records.steps, self._fitter.shapes.state_dim
        few, several = -(-1500 // steps), max(4, min(-(-8000 // steps), 80))
        self._begin(self._scan(), few)
        while True:
            theta = climb(self._problem, self._here).theta
            self._scorer.set_proposal_rate(2e-3)
            self._accept(self._must_evaluate(theta, several))
            strain, more = verdict.strain(self._here), 4 * self._size
            affordable = more <= min(_MOST_PARTICLES, _MOST_WORK / steps / dim)
            if self._fitter.size or not (affordable and 0.8 < strain < _HOPELESS**2):
                break
            self._use(more)
            self._begin(self._here.theta, few)
        if strain > _HOPELESS:
            return self._result(None)
        try:
            budget = max(_POLISH_STEPS // (steps * dim) * DEFAULT_PARTICLES // self._size, 24)
            return self._result(polish(self._problem, self._here, min(budget, 1000)))
        except Lost:
            self._accept(self._must_evaluate(self._here.theta, several))
            return self._result(None)

    def _use(self, size: int) -> None:
        self._size, self._scorer = size, self._fitter.scorer(size)
        self._scorer.reset(seed=self._seed + size)

    def _scan(self) -> np.ndarray:
        head, space = self._records.head(_SCAN_STEPS), self._fitter.space

        def value(theta: np.ndarray) -> float:
            evaluation = self._scorer.evaluate(head, theta, 1)
            return -np.inf if evaluation is None else evaluation.log_likelihood

        self._scorer.set_proposal_rate(0)
        theta = scan(value, space.read(), space.units, least_gain=5 + 0.1 * head.present.sum())
        self._use(self._size)
        return theta

    def _begin(self, theta: np.ndarray, passes: int) -> None:
        self._scorer.set_proposal_rate(1e-2)
        self._scorer.evaluate(self._records.head(1500), theta, passes)  # Trains the proposal.
        self._accept(self._must_evaluate(theta, passes))

    def _evaluate(self, theta: np.ndarray, passes: int) -> Evaluation | None:
        evaluation = self._scorer.evaluate(self._records, theta, passes)
        self._bar.update(passes)
        return evaluation

    def _try(self, theta: np.ndarray, passes: int) -> Evaluation | None:
        before = self._scorer.loop.snapshot()
        evaluation = self._evaluate(theta, passes)
        if evaluation is None or evaluation.log_likelihood < self._here.log_likelihood - 50:
            # What the proposal learned at a wild trial point would spoil the next passes.
            self._scorer.loop.restore(before)
        return evaluation

    def _must_evaluate(self, theta: np.ndarray, passes: int) -> Evaluation:
        if (evaluation := self._evaluate(theta, passes)) is None:
            raise self._records.unexplained(self._scorer.failure)
        return evaluation

    def _accept(self, here: Evaluation) -> None:
        self._here, model = here, self._fitter.model
        self._history = self._scorer.history(self._records)
        learned = {k: p.numpy() for k, p in model._parameters().items() if p.trainable}
        self._trace.append(entries(learned) | {"log_likelihood": here.log_likelihood})
        self._bar.set_postfix_str(f"log-likelihood {here.log_likelihood:.1f}", refresh=False)

    def _result(self, peak: Peak | None) -> Fit:
        here, model, space = self._here, self._fitter.model, self._fitter.space
        space.write(here.theta)
        trouble = verdict.particle_trouble(here, self._size, self._records.describe)
        weak = verdict.weak_coordinates(peak, space.reach(here.theta)) if peak else []
        if peak is None and trouble is None:
            trouble = (
                "Right beside the estimate, no particle can explain the observation at "
                f"{self._records.describe(self._scorer.failure)}. Give it wider tails."
            )
        trouble = trouble or (verdict.search_trouble(peak) if peak else None)
        unknown = np.full((space.size, space.size), np.nan)
        errors = space.standard_errors(
            peak.covariance if peak and not trouble else unknown, weak or [None] * space.size
        )
        notes = space.reasons(weak)
        complaints = [trouble] if trouble else []
        if notes:
            listed = "; ".join(f"{name} is {reason}" for name, reason in notes.items())
            complaints.append(f"{listed}. Fix such a parameter at a value, or simplify the model.")
        fixed = {name: "fixed" for name, p in model._parameters().items() if not p.trainable}
        # A filter estimates the likelihood without bias, so the passes average on its scale.
        totals = here.terms.sum(axis=1)
        return Fit(
            model.params(),
            errors,
            float(np.logaddexp.reduce(totals) - np.log(here.passes)),
            float(np.sqrt(here.log_likelihood_noise / here.passes)),
            not complaints,
            "Not converged: " + " ".join(complaints) if complaints else "Converged.",
            self._history,
            pd.DataFrame(self._trace).rename_axis("iteration"),
            notes | fixed,
        )
