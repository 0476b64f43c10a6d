"""The end of a record, which gives a forecast its dates and its plot the recent data."""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ovsmc._core._series import Series
from ovsmc.results._calendar import following
from ovsmc.results._columns import names_of

_MOST_ROWS, _MOST_VALUES = 2000, 2**18


class Past(NamedTuple):
    """Rows whose labels lead up to a forecast's."""

    index: pd.Index
    values: np.ndarray


class Recent:
    """Keeps the last rows, at next to no cost for each, in constant memory."""

    def __init__(self) -> None:
        self._pieces: deque[tuple[np.ndarray, Any]] = deque()  # Values, and an index or a date.
        self._rows = 0
        self._columns: pd.Index | None = None

    @property
    def names(self) -> tuple[str, ...] | None:
        return names_of(self._columns)

    def add(self, series: Series, count: int) -> None:
        """The filter has taken the first `count` rows of `series`."""
        if not count:
            return
        most = min(_MOST_ROWS, _MOST_VALUES // series.values[0].size + 1)
        values, labels = series.values, series.index
        if count > most or count < len(values):
            part = slice(max(count - most, 0), count)
            values, labels = values[part], None if labels is None else labels[part]
        self._pieces.append((values.copy(), series.labels.last_date if labels is None else labels))
        self._rows += len(values)
        while self._rows - len(self._pieces[0][0]) >= most:
            self._rows -= len(self._pieces.popleft()[0])
        if series.columns is not None:
            self._columns = series.columns

    def clear(self) -> None:
        """A new record begins."""
        self._pieces.clear()
        self._rows = 0

    def timeline(self, steps: int, horizon: int, given: Any = None) -> tuple[Past | None, pd.Index]:
        """The past, and the labels of the future: `given` dates, inferred ones, or step numbers."""
        numbers = pd.RangeIndex(steps, steps + horizon, name="step")
        if not self._pieces:
            return None, numbers
        values = np.concatenate([values for values, _ in self._pieces])
        if (index := self._index()) is not None:
            future = given if _leads_on(index, given, horizon) else following(index, horizon)
            if future is not None:
                return Past(index, values[-len(index) :]), future
        return Past(pd.RangeIndex(steps - len(values), steps, name="step"), values), numbers

    def _index(self) -> pd.Index | None:
        """The labels of the last pieces, as far back as they are of one kind and in order."""
        parts: list[pd.Index] = []
        for _, labels in reversed(self._pieces):
            if labels is None:
                break
            part = labels if isinstance(labels, pd.Index) else pd.DatetimeIndex([labels])
            if parts and not _precedes(part, parts[-1]):
                break
            parts.append(part)
        return _joined(parts[::-1]) if parts else None


def _joined(parts: list[pd.Index]) -> pd.Index:
    if len(parts) == 1:
        return parts[0]
    index, freq = parts[0].append(parts[1:]).rename(parts[0].name), getattr(parts[0], "freq", None)
    try:  # Joining forgets a calendar, which may hold holidays.
        return pd.DatetimeIndex(index, freq=freq) if freq and index.dtype.kind == "M" else index
    except ValueError:
        return index


def _precedes(first: pd.Index, second: pd.Index) -> bool:
    try:
        return bool(first[-1] < second[0])
    except (TypeError, ValueError):
        return False


def _leads_on(index: pd.Index, given: Any, horizon: int) -> bool:
    dated = isinstance(given, pd.DatetimeIndex | pd.PeriodIndex) and len(given) == horizon
    return dated and given.is_monotonic_increasing and _precedes(index, given)
