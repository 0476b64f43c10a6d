"""Which columns label the rows, and how they are spelled, as far as a sample shows."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, is_missing, spread
from ovsmc.data._reader.columns import ROW_LABEL_NAME, find, fold, hints_at_time, is_time_name
from ovsmc.data._reader.dates import CLOCK, date_parts
from ovsmc.data._reader.messages import AS_THEY_ARE, ASK_TIME, note, quote
from ovsmc.data._reader.options import Options
from ovsmc.data._reader.table import Block, Table
from ovsmc.data._reader.times import EPOCH, Dates

PANDAS_INDEX = ("", "unnamed: 0")
_MONTH = r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])"
# Times that look like numbers: what the column's name must hold, its cells, and their format.
_CODES = [
    (r"week|wk|ww", r"\d{4}-\d\d?", "%G-%V"),
    (r"week|wk|ww", r"(19|20)\d\d[0-5]\d", "%G%V"),
    (r"", _MONTH, "%Y%m"),
    (r"", _MONTH + r"[0-3]\d[0-2]\d", "%Y%m%d%H"),
    (r"", _MONTH + r"[0-3]\d[0-2]\d[0-5]\d", "%Y%m%d%H%M"),
    (r"", _MONTH + r"[0-3]\d[0-2]\d[0-5]\d[0-5]\d", "%Y%m%d%H%M%S"),
    (r"^(?!t$|time$)", r"(0?[1-9]|1[0-2])\.(19|20)\d\d", "%m.%Y"),
    (r"", r"([3-9]|[12]\d)\d{8}(\d{3}){0,3}(\.\d+)?", EPOCH),
]
_DOUBTFUL = ("%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y", "%m%Y")
# The parts of a time: their names, the part that they follow, and what joins them to it.
_PARTS = {
    "month": (r"month|mon?|mm|monat|mois|mes", "year", "-{}"),
    "day": (r"day|dd|dy|tag|jour|d[ií]a", "month", "-{}"),
    "week": (r"(iso.?)?week|wk|kw|woche|semaine|semana", "year", "-W{}"),
    "quarter": (r"quarter|qtr|q|quartal|trimestre", "year", "-Q{}"),
    "hour": (r"hour|hr|hh|stunde|heure|hora", "day", " {}"),
    "minute": (r"minute|min", "hour", ":{:0>2}"),
    "second": (r"second|sec", "minute", ":{:0>2}"),
}


class Labels(NamedTuple):
    positions: list[int]
    dated: bool
    template: str = "{}"  # Joins the cells of several columns.
    format: str | None = None
    firm: bool = True  # False where a column only seems to count or to time the rows.

    def of(self, block: Block) -> list[str]:
        columns = [block.columns[n] for n in self.positions]
        if len(columns) == 1:
            return columns[0]
        return list(map(str.strip, map(self.template.format, *columns)))


def find_labels(table: Table, chosen: list[int], options: Options) -> Labels | None:
    """Return the columns of dates or years, or else a first column that counts the rows."""
    names, kinds, spelling = table.names or [""] * table.width, table.kinds, options.time_format
    if options.time is not None:
        told = find(table.names, table.width, options.time, "time= (--time)")
        return _describe(table, told, [], spelling) if told else None
    free = [n for n in range(table.width) if n not in chosen]
    found = [n for n in free if kinds[n] is Kind.DATE]
    found.sort(key=lambda n: "week" in date_parts(_cells(table, n)[0]))
    found += [n for n in free if is_time_name(names[n]) and kinds[n] is Kind.NUMBER]
    if spelling:
        dates = Dates([], spelling, None)
        fitting = [n for n in free if any(map(dates.moment, _cells(table, n)[:1]))]
        found = [n for n in found if n in fitting] or found or fitting or free[:1]
    choices = [_describe(table, [n], free, spelling) for n in found]
    if not choices and kinds.count(Kind.NUMBER) > 1:
        likely = [
            n for n in free if hints_at_time(names[n]) or (n == 0 and kinds[0] is Kind.NUMBER)
        ]
        choices = [
            _describe(table, [n], free, None, firm=False) for n in likely if kinds[n] is Kind.NUMBER
        ]
        choices = [labels for labels in choices if labels.dated]
    # A column such as the date of the download does not tell the rows apart.
    choices.sort(key=lambda labels: len(set(labels.of(table.sample))) == 1)
    if not choices and 0 in free and counts_rows(table):
        return Labels([0], False, firm=False)
    return next(iter(choices), None)


def counts_rows(table: Table, numbers: np.ndarray | None = None) -> bool:
    """Whether the first column only counts the rows. A name such as t may also head real data."""
    name = fold(table.names[0]) if table.names else ""
    numeric = table.kinds[0] is Kind.NUMBER and Kind.NUMBER in table.kinds[1:]
    if not numeric or not ROW_LABEL_NAME.fullmatch(name):
        return numeric and all(map(date_parts, _cells(table, 0)))
    steps = _steps(_cells(table, 0)[:100]) if numbers is None else np.diff(numbers)
    if table.names:
        return name in PANDAS_INDEX or bool(np.all(steps > 0) or np.all(steps < 0))
    return len(steps) > 1 and bool(np.all(steps == 1) or np.all(steps == -1))


def _cells(table: Table, position: int) -> list[str]:
    return spread([cell for cell in table.sample.columns[position] if not is_missing(cell)]) or [""]


def _steps(cells: list[str]) -> np.ndarray:
    return np.diff(pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce"))


def _describe(
    table: Table, positions: list[int], free: list[int], spelling: str | None, firm: bool = True
) -> Labels:
    """Find the spelling of these columns, and take from the `free` ones what completes them."""
    first, cells = positions[0], _cells(table, positions[0])
    name = fold(table.names[first]) if table.names else ""
    if spelling:
        clock = (
            [first + 1]
            if first + 1 in free and CLOCK.fullmatch(_cells(table, first + 1)[0])
            else []
        )
        positions = positions + clock * ("%M" in spelling)
        return Labels(positions, True, " ".join(["{}"] * len(positions)), spelling)
    numeric = table.kinds[first] is Kind.NUMBER
    dated = not numeric or all(map(date_parts, cells))
    if len(positions) == 1 and (firm or not name or hints_at_time(name) or name in PANDAS_INDEX):
        for named, pattern, code in _CODES:
            if re.search(named, name) and all(re.fullmatch(pattern, cell) for cell in cells):
                sure = firm or code != EPOCH or len({*np.sign(_steps(cells[:20]))} - {0}) < 2
                if sure and (name or table.names or len(cells) > 2):
                    return Labels(positions, True, format=code, firm=firm)
        digits = all(map(str.isdigit, cells)) and max(map(len, cells)) >= 6 and not dated
        for code in _DOUBTFUL if digits and free and re.search("da[ty]|fecha|mm", name) else ():
            if all(map(Dates([], code, None).moment, cells)):
                doubt = f"{quote(cells[0])} in column {quote(table.name(first))} may be a date"
                advice = f"Give its spelling, such as {code}, with time_format= (--time-format)."
                raise DataError(f"Line {table.sample.lines[0]}: {doubt}.\n{advice} {AS_THEY_ARE}")
    if not (dated or firm or name in ("year", "yyyy")):
        return Labels(positions, False)
    return _join(table, positions, free, "day" if dated else "year")


def _join(table: Table, positions: list[int], free: list[int], part: str) -> Labels:
    labels, told = Labels(positions[:1], part == "day"), positions[1:]
    names = [fold(table.name(n)) for n in range(table.width)]
    while told or free:
        after = labels.positions[-1] + 1
        clock = told[0] if told else after if after in free else None
        if part == "day" and clock is not None and CLOCK.fullmatch(_cells(table, clock)[0]):
            return Labels([*labels.positions, clock], True, labels.template + " {}")
        parts = [each for each, (_, follows, _) in _PARTS.items() if follows == part]
        pairs = [
            (p, n) for p in parts for n in told[:1] or free if re.fullmatch(_PARTS[p][0], names[n])
        ]
        if told and not pairs:
            if not parts or (part == "year" and re.match("da?y|doy", names[told[0]])):
                raise DataError(
                    f"Cannot join column {quote(table.name(told[0]))} to a time. {ASK_TIME}"
                )
            pairs = [(parts[0], told[0])]
            if _cells(table, told[0])[0].isdigit():
                note(
                    f"Read column {quote(table.name(told[0]))} as the {parts[0]}. Wrong? {ASK_TIME}"
                )
        # An hour may also be the time of a day's peak, so it is joined only if the days repeat.
        sample = labels.of(table.sample)
        needed = told or len(set(sample)) < max(len(sample), 2)
        if not pairs or not (needed or names[pairs[0][1]] in ("month", "day")):
            break
        (part, position), told = pairs[0], told[1:]
        joint = _PARTS[part][2] if _cells(table, position)[0].isdigit() else "-{}"
        labels = Labels([*labels.positions, position], True, labels.template + joint)
    if labels.template.startswith("{}-") and len(_cells(table, positions[0])[0]) < 4:
        raise DataError(f"The years in {quote(table.name(positions[0]))} are short. {ASK_TIME}")
    return labels._replace(template=labels.template + ":00" * (part == "hour"))
