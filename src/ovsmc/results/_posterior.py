"""The table of a posterior's draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ovsmc.results._intervals import interval, percent
from ovsmc.results._summary import LONGEST_LISTED, Summary, _as_html


def summarize_draws(
    draws: pd.DataFrame, sizes: Mapping[str, float], footer: Sequence[str], level: float
) -> Summary:
    """`sizes` has the effective size of each column that is not fixed."""
    interval(0, 1, level=level)  # It refuses what is no level.
    rows = [("", "mean", "std", "MC error", f"{percent(level)} interval")]
    for name, column in draws.items():
        if name not in sizes:
            if draws.shape[1] <= LONGEST_LISTED:
                rows.append((name, f"{column.iloc[0]:.6g}", "-", "-", "fixed"))
            continue
        mean, std = column.mean(), column.std()
        low, high = column.quantile([(1 - level) / 2, (1 + level) / 2])
        # A level of 1e9 that is known to ±1 needs more than the usual digits.
        digits = 4 + (int(np.clip(np.log10(abs(mean) / std), 0, 11)) if mean and std > 0 else 0)
        error, ends = std / np.sqrt(sizes[name]), f"{low:.{digits}g} to {high:.{digits}g}"
        rows.append((name, f"{mean:.{digits}g}", f"{std:.3g}", f"{error:.2g}", ends))
    left, *widths = (max(len(row[i]) for row in rows) for i in range(4))
    lines = [
        "  ".join([name.ljust(left), *map(str.rjust, numbers, widths), ends])
        for name, *numbers, ends in rows
    ]
    summary = Summary("\n".join([*lines, "", *footer]))
    summary._html = _as_html(rows, footer)
    return summary
