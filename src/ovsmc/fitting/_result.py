"""What `fit` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ovsmc._core._tables import entries
from ovsmc.results._history import History


class _Table(str):
    """Text that a notebook shows as it is printed."""

    __repr__ = str.__str__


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

    def summary(self) -> str:
        """A table of estimates, standard errors and 95% intervals, and the verdict."""
        errors = entries(self.standard_errors)
        rows = [("", "estimate", "std. error", "95% interval")]
        for name, value in entries(self.params).items():
            if np.isfinite(error := errors[name]):
                interval = f"{value - 1.96 * error:.5g} to {value + 1.96 * error:.5g}"
                rows.append((name, f"{value:.6g}", f"{error:.3g}", interval))
            else:
                rows.append((name, f"{value:.6g}", "-", self._notes.get(name.split("[")[0], "")))
        width = max(len(row[0]) for row in rows)
        lines = [f"{a:<{width}}  {b:>12}  {c:>10}  {d}".rstrip() for a, b, c, d in rows]
        total = f"log-likelihood {self.log_likelihood:.2f} ± {self.log_likelihood_error:.2f}"
        lines += ["", f"{total} (Monte Carlo), {len(self.history):,} observations", self.message]
        return _Table("\n".join(lines))

    def plot(self, axes: Any = None) -> Any:
        """Draw the search's path and the final intervals, and return the matplotlib figure."""
        from ovsmc.results._drawing import plots

        return plots.plot_fit(axes, self.trace, entries(self.params), entries(self.standard_errors))

    def __repr__(self) -> str:
        return str(self.summary())
