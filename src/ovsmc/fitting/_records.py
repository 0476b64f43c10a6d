"""The data of a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ovsmc._core._errors import DataError, FilterError
from ovsmc._core._series import Series
from ovsmc._modelling._probe import Shapes
from ovsmc.filter._setup import check_series
from ovsmc.filter._step import Sampler
from ovsmc.filter._stream import unexplained


class Records:
    """Several records, end to end."""

    def __init__(self, records: Sequence[Series]) -> None:
        self.parts = records
        self.values = np.concatenate([record.values for record in records])
        self.inputs = np.concatenate([record.inputs for record in records])
        self._stops = np.cumsum([len(record.values) for record in records])
        self.steps = int(self._stops[-1])
        self.ends = np.isin(np.arange(1, self.steps + 1), self._stops)
        self.present = ~np.isnan(self.values).reshape(self.steps, -1).all(axis=1)

    def head(self, count: int) -> Records:
        """The start of the data, with up to `count` observations that are not missing."""
        stop, parts = int(np.flatnonzero(self.present)[:count][-1]) + 1, []
        for record in self.parts:
            if stop > 0:
                parts.append(Series(record.values[:stop], record.inputs[:stop], None))
            stop -= len(record.values)
        return Records(parts)

    def describe(self, position: int) -> str:
        """Name an observation in a message."""
        record, place, which = self._locate(position)
        return record.describe(place) + which

    def unexplained(self, position: int, sampler: Sampler | None = None) -> FilterError:
        return unexplained(*self._locate(position), sampler)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each record's share of a row for every step."""
        return np.split(rows, self._stops[:-1])

    def _locate(self, position: int) -> tuple[Series, int, str]:
        """The record, the position in it, and the words that tell it from the others."""
        number = int(np.searchsorted(self._stops, position, side="right"))
        record, which = self.parts[number], f" of record {number}" * (len(self.parts) > 1)
        return record, position - int(self._stops[number]) + len(record.values), which


def checked_records(parts: list[Series], shapes: Shapes) -> Records:
    """Refuse data that the model cannot read, or that hold nothing to fit."""
    for series in parts:
        check_series(series, shapes)
    records = Records(parts)
    if records.present.sum() < 2:
        raise DataError("A fit needs at least two observations that are not missing.")
    return records
