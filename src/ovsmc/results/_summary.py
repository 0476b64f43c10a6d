"""The table of estimates, as text and as a notebook shows it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from itertools import groupby
from typing import Any

import numpy as np

from ovsmc._core._tables import entries
from ovsmc.results._intervals import Bounds, interval_table, percent

LONGEST_LISTED = 400  # A parameter with more numbers is taken for a network's weights.
_LONGEST_RUN = 4  # Of fixed entries that are shown.
FIXED = "fixed"

Row = tuple[str, str, str, str]


class Summary(str):
    """Text that prints as a table, and is a real one in a notebook."""

    _html: str

    __repr__ = str.__str__

    def _repr_html_(self) -> str:
        return self._html


def summarize(
    params: Mapping[str, Any],
    errors: Mapping[str, Any],
    bounds: Bounds,
    notes: Mapping[str, str],
    footer: Sequence[str],
    level: float = 0.95,
    longest: int = LONGEST_LISTED,
) -> Summary:
    """`notes` say why a parameter has no standard error. The `footer`'s lines go underneath."""
    rows = [("", "estimate", "std. error", f"{percent(level)} interval")]
    weights = {k: np.size(v) for k, v in params.items() if np.size(v) > longest}
    constant = entries({name: ends[0] == ends[1] for name, ends in bounds.items()})
    listed = {name: value for name, value in params.items() if name not in weights}
    for name, value, error, low, high in interval_table(listed, errors, bounds, level).itertuples():
        if np.isfinite(error):
            # A level of 1e9 that is known to ±1 needs more than the usual digits.
            more = int(np.clip(np.log10(abs(value) / error) - 2, 0, 10)) if value and error else 0
            ends = f"{low:.{5 + more}g} to {high:.{5 + more}g}"
            rows.append((name, f"{value:.{6 + more}g}", f"{error:.3g}", ends))
        else:
            rows.append((name, f"{value:.6g}", "-", _note(name, notes, constant)))
    rows = _without_long_runs(rows)
    rows += [(name, "...", "-", f"{size:,} numbers") for name, size in weights.items()]
    left, middle = (max(least, *(len(row[i]) for row in rows)) for i, least in enumerate((0, 12)))
    lines = [f"{a:<{left}}  {b:>{middle}}  {c:>10}  {d}".rstrip() for a, b, c, d in rows]
    summary = Summary("\n".join([*lines, "", *footer]))
    summary._html = _as_html(rows, footer)
    return summary


def _note(entry: str, notes: Mapping[str, str], constant: Mapping[str, float]) -> str:
    if constant.get(entry):
        return FIXED
    return notes.get(entry) or notes.get(entry.rpartition("[")[0], "")


def _without_long_runs(rows: list[Row]) -> list[Row]:
    """One line stands for many fixed entries of a parameter."""
    kept: list[Row] = []
    for (_, fixed), group in groupby(
        rows, lambda row: (row[0].rpartition("[")[0], row[3] == FIXED)
    ):
        run = list(group)
        if fixed and len(run) > _LONGEST_RUN and run[0][0].endswith("]"):
            run = [(f"{run[0][0]} to {run[-1][0]}", "...", "-", f"{len(run):,} {FIXED}")]
        kept += run
    return kept


def _as_html(rows: Sequence[Sequence[str]], footer: Sequence[str]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        name, *rest = map(escape, cells)
        return f"<tr><th>{name}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return (
        f'<div class="tex2jax_ignore"><table><thead>{line(rows[0], "th")}</thead>'
        f"<tbody>{body}</tbody></table><p>{'<br>'.join(map(escape, footer))}</p></div>"
    )
