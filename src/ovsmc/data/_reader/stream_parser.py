"""Turning the rows of a stream into observations, with only the past to go by."""

from contextlib import suppress

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, kind_of
from ovsmc.data._reader.columns import (
    find_time,
    find_wanted,
    may_label_rows,
    only_series,
    series_name,
)
from ovsmc.data._reader.dates import CLOCK, date_parts, to_iso
from ovsmc.data._reader.index import not_a_date
from ovsmc.data._reader.layout import choose_header, note_passed_over
from ovsmc.data._reader.messages import note, quote
from ovsmc.data._reader.numbers import assume_mark, evident_mark, is_missing, parse_number
from ovsmc.data._reader.rows import Row
from ovsmc.data._reader.table import fits, header_names

Observation = tuple[str | None, np.ndarray]


class RowParser:
    """Reads rows by the layout of the first one."""

    def __init__(
        self,
        above: list[Row],
        first: Row,
        separator: str | None,
        wanted: list[str],
        decimal: str | None,
    ) -> None:
        header = choose_header(above, len(first.cells), wanted)
        note_passed_over([row for row in above if row is not header], "above")
        names = header_names(header, first, first.width)
        width = len(names) if names else max(first.width, min(len(first.cells), 2))
        if not names and first.width == 1 and kind_of(first.cells[0]) is not Kind.DATE:
            width = 1
        fits(first, width, separator)
        cells = (first.cells + ("",) * width)[:width]
        # A column that begins with a missing value may well be numeric.
        self.kinds = [Kind.NUMBER if is_missing(cell) else kind_of(cell) for cell in cells]
        chosen = find_wanted(names, width, wanted)
        counter = 0 if may_label_rows(names, self.kinds) and 0 not in chosen else None
        time = find_time(names, self.kinds, chosen)
        self.label = counter if time is None else time
        self.timed = time is not None
        self._clock_follows = time is not None and any(
            CLOCK.fullmatch(cell) for cell in cells[time + 1 : time + 2]
        )
        if not chosen:
            others = [n for n in range(width) if n not in (time, counter)]
            numeric = [n for n in others if self.kinds[n] is Kind.NUMBER]
            chosen = [only_series(names, others if len(others) == 1 else numeric)]
        self._names = [series_name(names, n) for n in chosen]
        self._chosen, self._separator = chosen, separator
        self._mark, self._noted_short = decimal, False

    def parse(self, row: Row) -> Observation:
        width = len(self.kinds)
        if not fits(row, width, self._separator) and not self._noted_short:
            note(f"Cells absent from the end of a line, as on line {row.line}, count as missing.")
            self._noted_short = True
        cells = row.cells + ("",) * width
        chosen = [cells[n] for n in self._chosen]
        self._mark = (
            self._mark
            or evident_mark(chosen)
            or evident_mark(row.cells)
            or assume_mark(chosen, [row.line] * len(chosen), self._separator)
        )
        pairs = zip(chosen, self._names, strict=True)
        values = np.array([parse_number(c, self._mark or ".", row.line, n) for c, n in pairs])
        if self.label is None:
            return None, values
        return " ".join(cells[self.label : self.label + 1 + self._clock_follows]), values


class Clock:
    """Checks that time advances under at least one order of day and month."""

    def __init__(self, dayfirst: bool | None) -> None:
        orders = (False, True) if dayfirst is None else (dayfirst,)
        self._latest = dict.fromkeys(orders, -np.inf)

    def advance(self, label: str, line: int) -> None:
        parts = date_parts(label)
        times = {}
        for order in self._latest:
            with suppress(ValueError):
                stamp = pd.Timestamp(to_iso(parts, order)) if parts else None
                times[order] = stamp.timestamp() if stamp else float(label.replace(",", "."))
        if not times:
            raise not_a_date(label, line)
        self._latest = {order: time for order, time in times.items() if time > self._latest[order]}
        if not self._latest:
            raise DataError(
                f"Line {line}: {quote(label)} is not later than the row before. "
                "Send the oldest row first, and each date once."
            )
