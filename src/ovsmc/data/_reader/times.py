"""The times of a table: their conversion, and the order of the rows."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader.dates import ZONES, date_parts, format_of, to_time
from ovsmc.data._reader.messages import ASK_DAY_ORDER, ASK_TIME, note, quote

EPOCH = "%s"
# Between them, these zones turn their clocks back at every usual date and hour.
_ZONES = "America/New_York Europe/London Europe/Berlin Europe/Athens Australia/Sydney NZ"


class Dates:
    """Converts labels under each order of day and month that all of them so far allow."""

    def __init__(self, sample: list[str], spelling: str | None, dayfirst: bool | None) -> None:
        self._sample, self._format, self._zoned, self._short = sample, spelling, False, False
        orders = (False, True) if dayfirst is None and not spelling else (bool(dayfirst),)
        self.readings: dict[bool, list[np.ndarray]] = {order: [] for order in orders}
        self._digits = 0
        if spelling and spelling != EPOCH:
            # A week without a day starts on its Monday.
            self._monday = bool(
                re.search("%[VWU]", spelling) and not re.search("%[uwaA]", spelling)
            )
            self._format = spelling + " %u" * self._monday
            try:
                example = datetime(2000, 10, 10, 10, 10, 10).strftime(spelling)
                pd.to_datetime(["?"], format=self._format, errors="coerce")
            except (ValueError, re.error) as error:
                raise DataError(f"Cannot use time_format= (--time-format): {error}") from None
            self._digits = len(example) * example.isdigit()

    def moment(self, label: str, dayfirst: bool = False) -> pd.Timestamp | None:
        """Convert one label, and keep its time zone."""
        with suppress(ValueError, OverflowError):
            if self._format == EPOCH:
                return pd.Timestamp(int(_nanoseconds([label])[0]), tz="UTC")
            if self._format:
                return pd.Timestamp(datetime.strptime(self._spell(label), self._format))
            if parts := date_parts(label):
                self._short |= len(parts["year"]) == 2
                return to_time(parts, dayfirst)
        return None

    def add(self, labels: list[str], lines: Sequence[int]) -> None:
        found: dict[bool, np.ndarray] = {}
        for order in self.readings:
            same = found and not self._depends_on_order
            found[order] = found[False] if same else self._convert(labels, order)
        gaps = {order: np.isnat(times) for order, times in found.items()}
        self.readings = {k: [*v, found[k]] for k, v in self.readings.items() if not gaps[k].any()}
        if not self.readings:
            row = min(gaps.values(), key=np.sum).argmax()
            raise not_a_date(labels[row], lines[row])

    def index(self, label: Callable[[int], tuple[int, str]]) -> pd.DatetimeIndex:
        """Return all the times added. `label` gives a row's line and text."""
        dates, *others = (pd.DatetimeIndex(np.concatenate(v)) for v in self.readings.values())
        if others and not dates.equals(others[0]):
            row = int((dates != others[0]).argmax())
            line, cell = label(row)
            if cell[:6].count(".") == 2:  # Whoever writes dates with dots puts the day first.
                dates = others[0]
            elif not np.array_equal(*(d.argsort(kind="stable") for d in (dates, others[0]))):
                doubt = (
                    "may have the day or the month first, and the order of the rows depends on it"
                )
                raise DataError(f"Line {line}: {quote(cell)} {doubt}. {ASK_DAY_ORDER}")
            else:  # Only the labels are at stake. Take month starts, or else the closer dates.
                dates = min(dates, *others, key=lambda d: (any(d.day != 1), d.max() - d.min()))
                note(f"Read {quote(cell)} as {dates[row]:%d %B %Y}. Wrong? {ASK_DAY_ORDER}")
        first = quote(self._sample[0])
        if self._short:
            if not (dates.is_monotonic_increasing or dates.is_monotonic_decreasing):
                doubt = f"years of two digits, as in {first}, leave the order of the rows in doubt"
                raise DataError(f"Line {label(0)[0]}: {doubt}. Write them in full.\n{ASK_TIME}")
            note(f"The years have two digits. Read {first} as {dates[0]:%d %B %Y}.")
        name = date_parts(self._sample[0]).get("zone", "").upper()
        if not self._format and (name == "CST" or name not in ZONES):
            taken = "as Chicago's" if name in ZONES else "as no zone, so the clock stays as written"
            note(f"Took the time zone of {first} {taken}. Wrong? {ASK_TIME}")
        if not self._zoned:
            return dates
        # East of Greenwich, UTC would put each midnight on the day before.
        times = list(
            filter(None, (self.moment(each, *list(self.readings)[:1]) for each in self._sample))
        )
        offsets = [t.utcoffset() or timedelta() for t in times if t == t.normalize()]
        east = max([timedelta(), *offsets] if len(offsets) == len(times) else [timedelta()])
        return dates.tz_localize("UTC").tz_convert(timezone(east))

    def _spell(self, label: str) -> str:
        """A spreadsheet drops the leading zeros of 01022024."""
        return (label.zfill(self._digits) if label.isdigit() else label) + " 1" * self._monday

    def _convert(self, labels: list[str], dayfirst: bool) -> np.ndarray:
        """Let pandas convert those that are spelled like the first, and go on one by one."""
        spelling = self._format or format_of(labels[0], dayfirst)
        times = np.full(len(labels), "NaT", "M8[s]")
        with suppress(ValueError):
            if spelling == EPOCH:
                times = _nanoseconds(labels).astype("M8[ns]")
            elif spelling:
                spelled = list(map(self._spell, labels)) if self._format else labels
                cells = np.array(spelled, object)
                # pandas takes "now" and "today" under any format, and 2024115 for a date.
                cells[np.fromiter(map(len, labels), int, len(labels)) < 8] = None
                found = pd.to_datetime(cells, format=spelling, errors="coerce", utc=True)
                times = found.tz_localize(None).to_numpy()
        rows = np.union1d(0, np.flatnonzero(np.isnat(times))).tolist()
        moments = [self.moment(labels[row], dayfirst) for row in rows]
        self._zoned |= any(moment.tzinfo for moment in moments if moment)
        self._depends_on_order = any("first" in date_parts(labels[row]) for row in rows)
        rest = pd.to_datetime(moments, errors="coerce", utc=True).tz_localize(None).to_numpy()
        times = times.astype(np.result_type(times, rest))
        times[rows] = rest
        return times


def _nanoseconds(labels: list[str]) -> np.ndarray:
    """The size of a time since 1970 tells its unit, from seconds to nanoseconds."""
    numbers = pd.to_numeric(np.array(labels, object))
    if not np.all(np.abs(numbers) < 9e18):
        raise ValueError
    times = numbers * 1000 ** (3 - np.searchsorted([9e9, 9e12, 9e15], np.abs(numbers)))
    return times if times.dtype.kind == "i" else (times / 1000).round().astype(np.int64) * 1000


def not_a_date(cell: str, line: int) -> DataError:
    fault = f"Line {line}: {quote(cell)} is not a date"
    if "first" in date_parts(cell):
        fault += " in the order of day and month used here. Correct it."
        return DataError(f"{fault} To set the order: {ASK_DAY_ORDER}")
    return DataError(f"{fault}. Correct it, or remove the row.\n{ASK_TIME}")


def clocks_go_back(before: object, after: object) -> bool:
    """Whether time fails to advance here only because summer time ends."""
    if not (isinstance(before, pd.Timestamp) and isinstance(after, pd.Timestamp)) or before.tzinfo:
        return False
    # An hour may be labelled by its start or by its end.
    times = pd.DatetimeIndex([before, after, *(t - timedelta(seconds=1) for t in (before, after))])
    with suppress(KeyError):  # The machine may have no table of time zones.
        for zone in _ZONES.split() if before - after < timedelta(hours=1) else []:
            twice = times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
            if twice[:2].all() or twice[2:].all():
                return True
    return False


def time_order(index: pd.Index, lines: np.ndarray) -> np.ndarray | None:
    """Return the permutation that puts the oldest row first, or None if times repeat."""
    rows, values = np.arange(len(index)), np.asarray(getattr(index, "asi8", index))
    for way in range(3):
        order = (rows, rows[::-1])[way] if way < 2 else index.argsort(kind="stable")
        back = np.flatnonzero(values[order[1:]] <= values[order[:-1]])
        if all(clocks_go_back(index[order[n]], index[order[n + 1]]) for n in back):
            if len(back) and index[order[back]].normalize().has_duplicates:
                continue
            if len(back):
                note(f"Kept line {lines[order[back[0] + 1]]}, in the hour when clocks go back.")
            if way == 1:
                note("The newest row came first. The rows were put in order of time.")
            if way == 2:
                line = lines[(values[1:] < values[:-1]).argmax() + 1]
                note(f"Line {line} is older than the row above. The rows were put in order.")
            return order
    return None
