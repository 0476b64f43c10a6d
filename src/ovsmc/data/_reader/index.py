"""From a column of dates to an index, and from an index to the order of the rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader.dates import date_parts, to_iso
from ovsmc.data._reader.messages import ASK_DAY_ORDER, note, quote


def parse_dates(cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None) -> pd.Index:
    """Return the dates, in UTC if any has a time zone."""
    readings: dict[bool, list[str]] = {
        order: [] for order in ((False, True) if dayfirst is None else (dayfirst,))
    }
    zoned = short_year = False
    for cell, line in zip(cells, lines, strict=True):
        if not (parts := date_parts(cell)):
            raise not_a_date(cell, line)
        zoned |= bool(parts["zone"])
        short_year |= len(parts["year"]) == 2
        for order, spelled in readings.items():
            spelled.append(to_iso(parts, order))
    if dayfirst is None and readings[False] == readings[True]:
        del readings[True]
    options = {
        order: pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=zoned)
        for order, spelled in readings.items()
    }
    dates = _choose_reading(options, cells, lines)
    if short_year:
        if not (dates.is_monotonic_increasing or dates.is_monotonic_decreasing):
            raise DataError(
                f"Line {lines[0]}: years of two digits, as in {quote(cells[0])}, leave the order "
                "of these rows in doubt. Write the years in full."
            )
        note(f"The years have two digits. Read {quote(cells[0])} as {dates[0]:%d %B %Y}.")
    return dates


def not_a_date(cell: str, line: int) -> DataError:
    parts = date_parts(cell)
    if parts and "first" in parts:
        return DataError(
            f"Line {line}: {quote(cell)} is not a date in the order of day and month used here. "
            f"Correct it. To set the order: {ASK_DAY_ORDER}"
        )
    return DataError(f"Line {line}: {quote(cell)} is not a date. Correct it, or remove the row.")


def _choose_reading(
    options: dict[bool, pd.Index], cells: Sequence[str], lines: Sequence[int]
) -> pd.Index:
    valid = [dates for dates in options.values() if not dates.hasnans]
    if not valid:
        row = min((dates.isna() for dates in options.values()), key=np.sum).argmax()
        raise not_a_date(cells[row], lines[row])
    if len(valid) == 1:
        return valid[0]
    month_first, day_first = valid
    row = (month_first != day_first).argmax()
    if cells[row][:6].count(".") == 2:  # Whoever writes dates with dots puts the day first.
        return day_first
    if not np.array_equal(month_first.argsort(), day_first.argsort()):
        raise DataError(
            f"Line {lines[row]}: {quote(cells[row])} may have the day or the month first, and the "
            f"order of the rows depends on it. {ASK_DAY_ORDER}"
        )
    # Only the labels are at stake. Take month starts if they are, or else the closer dates.
    dates = min(valid, key=lambda dates: (not all(dates.day == 1), dates.max() - dates.min()))
    note(f"Read {quote(cells[row])} as {dates[row]:%d %B %Y}. Wrong? {ASK_DAY_ORDER}")
    return dates


def time_order(index: pd.Index, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """Return the permutation that puts the oldest row first."""
    if index.has_duplicates:
        row = index.duplicated().argmax()
        earlier = (index == index[row]).argmax()
        raise DataError(
            f"Line {lines[row]}: {quote(cells[row])} repeats the date on line {lines[earlier]}. "
            "Keep one row for each date."
        )
    if not index.is_monotonic_increasing:
        if index.is_monotonic_decreasing:
            note("The newest row came first. The rows were put in order of time.")
        else:
            row = (index[1:] < index[:-1]).argmax() + 1
            note(f"Line {lines[row]} is older than the row above. The rows were put in order.")
    return index.argsort()
