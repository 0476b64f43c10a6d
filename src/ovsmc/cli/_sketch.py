"""Enough of an endless table to draw it, in bounded memory."""

from collections.abc import Sequence

import numpy as np


class Sketch:
    """Keeps every row at first. When it is full, neighbouring rows merge, again and again.

    A merged row has the last one's results, and the extremes of all their observations.

    Attributes:
        count: The number of rows held.
    """

    def __init__(self, observed: int, most_values: int = 2**21) -> None:
        self._observed, self._most_values = observed, most_values
        self._stride, self.count = 1, 0
        self._rows = np.empty((0, 0))  # The step, the lows, the highs and the results.
        self._labels = np.empty(0, object)

    def add(self, steps: np.ndarray, labels: Sequence[str] | None, numbers: np.ndarray) -> None:
        rows = np.column_stack([steps, numbers[:, : self._observed], numbers])
        if not len(self._rows):
            size = max(self._most_values // rows.shape[1], 4096)
            self._rows, self._labels = np.empty((size, rows.shape[1])), np.empty(size, object)
        names = np.array(labels, object) if labels else np.full(len(rows), None)
        while len(rows):
            if self.count == len(self._rows):
                self._merge()
                while self.count > len(self._rows) // 2:
                    self._stride *= 2
                    self._merge()
            taken = min(len(rows), len(self._rows) - self.count)
            room = slice(self.count, self.count + taken)
            self._rows[room], self._labels[room] = rows[:taken], names[:taken]
            rows, names, self.count = rows[taken:], names[taken:], self.count + taken

    def parts(self) -> tuple[np.ndarray, ...]:
        """The steps, their labels, the observations' lows and highs, and the results."""
        self._merge()
        steps, *rest = np.hsplit(self._rows[: self.count], self._edges())
        return steps[:, 0].astype(int), self._labels[: self.count], *rest

    def _edges(self) -> list[int]:
        return [1, 1 + self._observed, 1 + 2 * self._observed]

    def _merge(self) -> None:
        rows, (low, high, end) = self._rows[: self.count], self._edges()
        starts = np.flatnonzero(np.diff(rows[:, 0] // self._stride, prepend=-1))
        lasts = np.append(starts[1:], self.count) - 1
        merged = rows[lasts]
        merged[:, low:high] = np.fmin.reduceat(rows[:, low:high], starts)
        merged[:, high:end] = np.fmax.reduceat(rows[:, high:end], starts)
        self.count = len(merged)
        self._rows[: self.count], self._labels[: self.count] = merged, self._labels[lasts]
