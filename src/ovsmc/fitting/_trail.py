"""What the two searches share: their first step, their trace, and the verdict at their end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ovsmc._core._tables import entries
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._component import warn_of_broken_constraints
from ovsmc._modelling._probe import Shapes
from ovsmc._modelling._vector import ParameterVector
from ovsmc.filter._health import RoundingWatch
from ovsmc.fitting import _verdict as verdict
from ovsmc.fitting._evaluation import Evaluation
from ovsmc.fitting._peak import Peak
from ovsmc.fitting._records import Records
from ovsmc.fitting._result import Fit, make_fit
from ovsmc.learners._scan import scan
from ovsmc.results._history import History

_SCAN_STEPS = 300


class Trail:
    """One search of one model on one set of records."""

    def __init__(
        self, model: StateSpaceModel, shapes: Shapes, records: Records, seed: int, bar: Any
    ) -> None:
        self.shapes = shapes
        self.model, self.records, self.seed, self.bar = model, records, seed, bar
        self.space, self.head = ParameterVector(model), records.head(_SCAN_STEPS)
        self._trace: list[dict[str, float]] = []

    def scan(self, value: Callable[[np.ndarray], float]) -> np.ndarray:
        """The model's values with their scales mended. `value` is a log-likelihood of `head`."""
        least_gain = 5 + 0.1 * self.head.present.sum()
        return scan(value, self.space.read(), self.space.units, least_gain)

    def visit(self, theta: np.ndarray, log_likelihood: float) -> None:
        self.space.write(theta)
        learned = {k: p.numpy() for k, p in self.model._parameters().items() if p.trainable}
        self._trace.append(entries(learned) | {"log_likelihood": log_likelihood})
        self.bar.set_postfix_str(f"log-likelihood {log_likelihood:.1f}", refresh=False)

    def result(
        self,
        method: str,
        check: Evaluation,
        peak: Peak | None,
        trouble: str | None,
        states: np.ndarray,
        history: History | None = None,
    ) -> Fit:
        """Leave the model at `check`, the last passes. Without a `peak` there is `trouble`."""
        self.space.write(check.theta)
        warn_of_broken_constraints(self.model)
        watch = RoundingWatch(self.model, self.shapes)
        for record, part in zip(self.records.parts, self.records.split(states), strict=True):
            watch.see(record, 0, part)
        weak = verdict.weak_coordinates(peak, self.space.length_scale(check.theta)) if peak else []
        trouble = trouble or (verdict.search_trouble(peak) if peak else None)
        if trouble or any(weak):
            trouble = verdict.data_trouble(self.records.values) or trouble
        # A filter estimates the likelihood without bias, so the passes average on its scale.
        totals = check.terms.sum(axis=1)
        return make_fit(
            self.model,
            self.records,
            covariance=peak.covariance if peak else None,
            weak=weak,
            trouble=trouble,
            log_likelihood=float(np.logaddexp.reduce(totals) - np.log(check.passes)),
            log_likelihood_error=check.log_likelihood_error,
            history=history,
            trace=pd.DataFrame(self._trace).rename_axis("iteration"),
            method=method,
            seed=self.seed,
        )
