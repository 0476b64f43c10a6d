"""Which columns label the rows, and how they are spelled, as far as the sample shows."""

import re

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, fold, hints_at_time, is_time_name
from ovsmc.data._reader.dates import CLOCK, date_parts
from ovsmc.data._reader.messages import AS_THEY_ARE, ASK_TIME, quote
from ovsmc.data._reader.options import Options
from ovsmc.data._reader.table import Table
from ovsmc.data._reader.times import EPOCH, Times

PANDAS_INDEX = ("", "unnamed: 0")
_COUNTERS = (*PANDAS_INDEX, "index", "t", "time", "step", "period", "day", "month", "week", "row")
_MONTH = r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])"
_CODES = {  # Times that look like numbers: their format, their column's name and their cells.
    "%G-%V": (r"week|wk|ww", r"\d{4}-\d\d?"),
    "%G%V": (r"week|wk|ww", r"(19|20)\d\d[0-5]\d"),
    "%Y%m": ("", _MONTH),
    "%Y%m%d%H": ("", _MONTH + r"[0-3]\d[0-2]\d"),
    "%Y%m%d%H%M": ("", _MONTH + r"[0-3]\d{5}"),
    "%Y%m%d%H%M%S": ("", _MONTH + r"[0-3]\d{7}"),
    "%m.%Y": (r"da[ty]|mon|mois|mes|period|yy|^$", r"(0?[1-9]|1[0-2])\.(19|20)\d\d"),
    EPOCH: ("", r"([3-9]|[12]\d)\d{8}(\d{3}){0,3}(\.\d+)?"),
}
_DOUBTFUL = ("%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y", "%m%Y")
_PARTS = {  # Of a time: their names, the part that they follow, and what joins them to it.
    "month": (r"month|mon?|mm|monat|mois|mes", "year", "-{}"),
    "week": (r"(iso.?)?week|wk|kw|woche|semaine|semana", "year", "-W{}"),
    "quarter": (r"quarter|qtr|quartal|trimestre", "year", "-Q{}"),
    "day": (r"day|dd|dy|tag|jour|d[ií]a", "month", "-{}"),
    "clock": (r".*", "day", " {}"),
    "hour": (r"hour|hr|hh|stunde|heure|hora", "day", " {}"),
    "minute": (r"minute|min", "hour", ":{:0>2}"),
    "second": (r"second|sec", "minute", ":{:0>2}"),
}


def find_times(table: Table, free: list[int], options: Options) -> Times | None:
    """Return the columns of dates or years, or else a first column that counts the rows."""
    told, spelling = table.find(options.time or [], "time= (--time)"), options.time_format
    if options.time is not None and not (told and spelling):
        return _describe(table, told, []) if told else None
    numeric = [n for n in free if table.kinds[n] is Kind.NUMBER]
    found = [n for n in free if table.kinds[n] is Kind.DATE]
    found.sort(key=lambda n: "week" in date_parts(table.known(n)[0]))
    found += [n for n in numeric if is_time_name(table.names[n])]
    # A column such as the date of the download does not tell the rows apart.
    found.sort(key=lambda n: len({*table.known(n)}) == 1 and not _is_clock(table, n + 1))
    if spelling:
        fitting = [n for n in found + free if Times([], True, spelling).moment(table.known(n)[0])]
        first = next(iter(told + fitting + found), 0)
        told = told or [first, first + 1][: 1 + (not fitting and _is_clock(table, first + 1))]
        return Times(told, True, spelling, template=" ".join(["{}"] * len(told)))
    if found:
        return _describe(table, found[:1], free)
    likely = [n for n in numeric if hints_at_time(table.names[n]) or n == 0]
    for n in likely if table.kinds.count(Kind.NUMBER) > 1 else ():
        if (times := _describe(table, [n], free, firm=False)).dated:
            return times
    return Times([0], False, firm=False) if 0 in free and counts_rows(table) else None


def counts_rows(table: Table) -> bool:
    """Whether the first column only counts the rows. A name such as t may also head real data."""
    name, steps = fold(table.names[0]), _steps(table.known(0)[:100])
    if table.kinds[0] is not Kind.NUMBER or Kind.NUMBER not in table.kinds[1:]:
        return False
    if not table.header:
        return len(steps) > 1 and {*steps} in ({1}, {-1})
    one_way = bool(np.all(steps > 0) or np.all(steps < 0))
    return name in PANDAS_INDEX or (name in (*_COUNTERS, "obs", "#") and one_way)


def _steps(cells: list[str]) -> np.ndarray:
    return np.diff(pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce"))


def _is_clock(table: Table, position: int) -> bool:
    return position < table.width and bool(CLOCK.fullmatch(table.known(position)[0]))


def _describe(table: Table, told: list[int], free: list[int], firm: bool = True) -> Times:
    """Find the spelling of these columns, and take from the `free` ones what completes them."""
    cells, name = table.known(told[0]), (names := [*map(fold, table.names)])[told[0]]
    dated = table.kinds[told[0]] is not Kind.NUMBER or all(map(date_parts, cells))
    if len(told) == 1:
        steps, hinted = _steps(cells[:20]), firm or hints_at_time(name)
        # Large numbers, such as a population, need more than a steady rise to be times.
        clocked = not {-1, 1} <= {*np.sign(steps)} and (hinted or not name or not any(steps % 60))
        for code, (named, pattern) in _CODES.items():
            fits = re.search(named, name) and all(re.fullmatch(pattern, cell) for cell in cells)
            if fits and (firm or ((hinted or len(cells) > 2) and (clocked or code != EPOCH))):
                return Times(told, True, code, firm)
        digits = all(map(str.isdigit, cells)) and max(map(len, cells)) > 5 and not dated
        for code in _DOUBTFUL if digits and free and re.search("da[ty]|fecha|mm", name) else ():
            if all(map(Times([], True, code).moment, cells)):
                advice = f"Give its spelling, such as {code}, with time_format= (--time-format)."
                doubt = f"{quote(cells[0])} in column {quote(name)} may be a date"
                raise DataError(f"{doubt}.\n{advice} {AS_THEY_ARE}")
    times, last = Times(told[:1], dated, firm=firm or dated), "day" if dated else "year"
    for part, (pattern, follows, joint) in _PARTS.items() if times.firm else ():
        pattern += f"|{part[0]}?" * (len(told) > 1)  # Those named may have an initial, or no name.
        found = [n for n in told[len(times.positions) :] or free if re.fullmatch(pattern, names[n])]
        if part == "clock":
            found = [n for n in found if _is_clock(table, n) and n in (*told, told[0] + 1)]
        # An hour may also be the time of a day's peak, so it is joined only if the days repeat.
        needed = told[1:] or len({*times.labels(table.sample)}) < max(len(table.sample.lines), 2)
        sure = part == "clock" or any(names[n] in ("month", "day") for n in found)
        if found and last == follows and (sure or (needed and table.width > 2)):
            spelled = part != "clock" and not table.known(found[0])[0].isdigit()  # As Q1 is.
            times.template += "-{}" if spelled else joint
            times.positions, times.dated, last = [*times.positions, found[0]], True, part
    if {*told} - {*times.positions} or (times.dated and len(cells[0]) < 4 and times.positions[1:]):
        raise DataError(f"Cannot join column {quote(name)} with the others to a time. {ASK_TIME}")
    times.template += ":00" * (last == "hour")
    return times
