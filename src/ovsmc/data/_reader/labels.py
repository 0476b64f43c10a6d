"""The columns of a file that label its rows, and the index that they make."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, spread
from ovsmc.data._reader.columns import find_time, fold, is_time_name, may_label_rows, series_name
from ovsmc.data._reader.dates import CLOCK, looks_like_date
from ovsmc.data._reader.index import not_a_date, parse_dates, time_order
from ovsmc.data._reader.messages import note, quote
from ovsmc.data._reader.numbers import evident_mark, parse_number
from ovsmc.data._reader.table import Table

_PANDAS_INDEX = ("", "unnamed: 0")


def find_labels(table: Table, chosen: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the columns that make the index, and those that may hold a series."""
    counter = [0] if 0 not in chosen and _counts_rows(table) else []
    time = find_time(table.names, table.kinds, chosen)
    labels = counter if time is None else [time, *_rest_of_date(table, time, chosen)]
    if time is None:
        for name, kind in zip(table.names or [], table.kinds, strict=False):
            if is_time_name(name) and kind is Kind.TEXT:
                note(f"Cannot read column {quote(name)} as dates. The rows keep the file's order.")
    return labels, [n for n in range(len(table.columns)) if n not in labels + counter]


def make_index(
    table: Table, labels: Sequence[int], dayfirst: bool | None, decimal: str | None
) -> tuple[pd.Index, np.ndarray | None]:
    """Return the index in the file's order and, if it tells the time, the order of the rows."""
    if not labels:
        return pd.RangeIndex(len(table.lines)), None
    name = table.names[labels[0]] if table.names else ""
    cells = table.columns[labels[0]]
    if len(labels) > 1:
        joint = " " if any(":" in cell for cell in table.columns[labels[1]]) else "-"
        parts = zip(*(table.columns[n] for n in labels), strict=True)
        cells = [joint.join(row).strip() for row in parts]
        name = "date" if joint == "-" else name
    if table.kinds[labels[0]] is Kind.DATE or len(labels) > 1 or _are_dates(cells):
        index = parse_dates(cells, table.lines, dayfirst)
    else:
        index = _numeric_index(cells, table.lines, series_name(table.names, labels[0]), decimal)
        # pandas's own labels say where a row once stood, not when it was observed.
        if table.names and fold(name) in _PANDAS_INDEX:
            return index, None
        if "date" in fold(name) and 10_000 < index.min() <= index.max() < 80_000:
            index = pd.to_datetime(index, unit="D", origin="1899-12-30").round("s")
            note(f"Read {quote(cells[0])} as a spreadsheet's day number: {index[0]:%d %B %Y}.")
    return index.rename(name or None), time_order(index, cells, table.lines)


def _are_dates(cells: Sequence[str]) -> bool:
    """Whether a column of whole numbers is spelled YYYYMMDD."""
    return all(looks_like_date(cell) for cell in spread(cells) if cell)


def _counts_rows(table: Table) -> bool:
    if table.kinds[0] is not Kind.NUMBER or Kind.NUMBER not in table.kinds[1:]:
        return False
    cells = [cell for cell in table.columns[0] if cell]
    if _are_dates(cells):
        return True
    if table.names and not may_label_rows(table.names, table.kinds):
        return False
    if table.names and fold(table.names[0]) in _PANDAS_INDEX:
        return True
    numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce")
    steps = numbers.diff().to_numpy()[1:]
    if table.names:
        # A name such as t or index may also head real data, which would not run one way.
        return bool(np.all(steps > 0) or np.all(steps < 0))
    return len(steps) > 1 and bool(np.all(steps == 1) or np.all(steps == -1))


def _rest_of_date(table: Table, first: int, chosen: Sequence[int]) -> list[int]:
    """Return the column of times after a date, or those of month and day beside a year."""
    if table.kinds[first] is Kind.DATE or _are_dates(table.columns[first]):
        after = table.columns[first + 1 : first + 2]
        timed = after and CLOCK.fullmatch(next(filter(None, after[0]), ""))
        return [first + 1] if timed else []
    names = [fold(name) for name in table.names or []]
    rest: list[int] = []
    for part in ("month", "day"):
        if part not in names or names.index(part) in chosen:
            break
        rest.append(names.index(part))
    return rest


def _numeric_index(
    cells: Sequence[str], lines: Sequence[int], name: str, decimal: str | None
) -> pd.Index:
    mark = decimal or evident_mark(cells) or "."
    values = np.empty(len(cells))
    for row, (cell, line) in enumerate(zip(cells, lines, strict=True)):
        try:
            values[row] = parse_number(cell, mark, line, name)
        except DataError:
            values[row] = np.nan
        if np.isnan(values[row]):
            raise not_a_date(cell, line)
    whole = np.all(values % 1 == 0) and np.abs(values).max() < 2**63
    return pd.Index(values.astype(np.int64) if whole else values)
