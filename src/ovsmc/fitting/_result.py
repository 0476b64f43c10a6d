"""What `fit` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._bounds import parameter_bounds
from ovsmc.fitting._records import Records
from ovsmc.learners._space import Space
from ovsmc.results._history import History
from ovsmc.results._intervals import Bounds, interval_table
from ovsmc.results._summary import summarize


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A maximum-likelihood estimate.

    Attributes:
        params: Every parameter on its natural scale, in the shape that it was given.
        standard_errors: Shaped like `params`. NaN for a parameter that is fixed, not identified or
            on its boundary, and for all of them if the search failed.
        log_likelihood: At the estimate.
        log_likelihood_error: Its Monte Carlo standard error.
        converged: Whether the estimate passed every test of being an interior maximum.
        message: Why it did not, and what to try.
        history: The filter at the estimate, with several records end to end.
        trace: The learned values and the log-likelihood at each step of the search.
    """

    params: dict[str, Any]
    standard_errors: dict[str, Any]
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    message: str
    history: History
    trace: pd.DataFrame
    _notes: dict[str, str]
    method: str = "particles"
    _bounds: Bounds = field(default_factory=dict)

    def summary(self) -> str:
        """A table of estimates, standard errors and 95% intervals, and the verdict."""
        total = f"log-likelihood {self.log_likelihood:.2f} ± {self.log_likelihood_error:.2f}"
        footer = [f"{total} (Monte Carlo), {len(self.history):,} observations", self.message]
        return summarize(self.params, self.standard_errors, self._bounds, self._notes, footer)

    def plot(self, axes: Any = None) -> Any:
        """Draw the search's path and the final intervals, and return the matplotlib figure."""
        from ovsmc.results._drawing import plots

        table = interval_table(self.params, self.standard_errors, self._bounds)
        return plots.plot_fit(axes, self.trace, table)

    def __repr__(self) -> str:
        return str(self.summary())


def make_fit(
    model: StateSpaceModel,
    records: Records,
    *,
    covariance: np.ndarray | None,
    weak: list[str | None],
    trouble: str | None,
    log_likelihood: float,
    log_likelihood_error: float,
    history: History,
    trace: pd.DataFrame,
    method: str,
) -> Fit:
    """The result for a model that stands at its estimate.

    `covariance` and `weak` are by free coordinate. `trouble` is what went wrong, if anything did.
    """
    space = Space(model)
    if covariance is None or trouble:
        covariance = np.full((space.size, space.size), np.nan)
    errors = space.standard_errors(covariance, weak or [None] * space.size)
    notes = space.reasons(weak)
    complaints = [trouble] if trouble else []
    if notes:
        listed = "; ".join(f"{name} is {reason}" for name, reason in notes.items())
        complaints.append(f"{listed}. Fix such a parameter at a value, or simplify the model.")
    fixed = {name: "fixed" for name, p in model._parameters().items() if not p.trainable}
    return Fit(
        model.params(),
        errors,
        log_likelihood,
        log_likelihood_error,
        not complaints,
        "Not converged: " + " ".join(complaints) if complaints else "Converged.",
        history,
        trace,
        notes | fixed,
        method,
        parameter_bounds(model),
    )
