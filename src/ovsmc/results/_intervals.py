"""Confidence intervals that stay inside a parameter's range, and the levels of quantiles."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ovsmc._core._errors import UsageError
from ovsmc._core._tables import entries

Bounds = Mapping[str, np.ndarray]  # Lows and highs, `[2, *shape]`, under a parameter's name.


def normal_quantile(level: float) -> float:
    """Half the width of an interval, in standard errors."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise UsageError(f"level is a fraction between 0 and 1, such as 0.95, not {level!r}.")
    return -NormalDist().inv_cdf((1 - float(level)) / 2)


def interval(value: Any, error: Any, bounds: Any = None, level: float = 0.95) -> np.ndarray:
    """The lower and upper ends, stacked; NaN where `error` is. The arguments broadcast.

    It is Wald's interval for the log of the distance to one bound, or the logit between two.
    """
    z = normal_quantile(level)
    low, high = (-np.inf, np.inf) if bounds is None else bounds
    value, error = np.asarray(value, float), np.asarray(error, float)
    ends = []
    with np.errstate(all="ignore"):
        above, below = value - low, high - value
        margin = z * error
        for step in (-margin, margin):
            growth = np.exp(step / above + step / below)
            end = np.select(
                [np.isfinite(above) & np.isfinite(below), np.isfinite(above), np.isfinite(below)],
                [
                    low + (above + below) / (1 + below / (above * growth)),
                    low + above * growth,
                    high - below / growth,
                ],
                value + step,
            )
            ends.append(np.clip(end, low, high))
    return np.array(ends)


def interval_table(
    params: Mapping[str, Any], errors: Mapping[str, Any], bounds: Bounds, level: float = 0.95
) -> pd.DataFrame:
    """A row for each number: `estimate`, `std_error`, `lower` and `upper`."""
    ends = {k: interval(v, errors[k], bounds.get(k), level) for k, v in params.items()}
    columns = {"estimate": params, "std_error": {k: errors[k] for k in params}}
    columns |= {
        name: {k: v[i] for k, v in ends.items()} for i, name in enumerate(("lower", "upper"))
    }
    return pd.DataFrame({name: entries(column) for name, column in columns.items()}, dtype=float)


def check_levels(levels: Any) -> np.ndarray:
    """One probability or several, as an array of one axis."""
    try:
        array = np.atleast_1d(np.asarray(levels, float))
    except (TypeError, ValueError):
        array = np.empty(0)
    valid = array.ndim == 1 and array.size and ((array >= 0) & (array <= 1)).all()
    if not valid or isinstance(levels, bool):
        raise UsageError(
            f"Quantiles are fractions from 0 to 1, such as [0.05, 0.5, 0.95], not {levels!r}."
        )
    return array


def percent(level: float) -> str:
    """A level's name in a table or a legend."""
    return f"{100 * level:.10g}%"
