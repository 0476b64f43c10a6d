"""The table with a row for each observation, as `--out` and a stream's standard output give it."""

from __future__ import annotations

import csv
import io
import math
import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ovsmc._core._errors import UsageError

_FORMULA = re.compile(r"[=@]|[+-](?![\d.]+$)")


class Block(NamedTuple):
    """Consecutive rows."""

    first: int  # The step of the first one, counted from zero.
    labels: Sequence[str] | None
    numbers: np.ndarray  # The observation, and then the columns of `History.to_frame`.

    def text(self) -> str:
        rows = [
            [step, *("" if math.isnan(number) else number for number in numbers)]
            for step, numbers in enumerate(self.numbers.tolist(), self.first)
        ]
        for row, label in zip(rows, self.labels or (), strict=False):
            row.insert(0, _as_text(label))
        return as_csv(rows)


def as_csv(rows: Sequence[Sequence[object]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


def labels_of(index: pd.Index) -> list[str] | None:
    """A file's dates or other labels as text, if it has any."""
    if isinstance(index, pd.RangeIndex) and index.name is None:
        return None
    return index.astype(str).tolist()


def header(label: str | None, observed: Sequence[str], results: Sequence[str]) -> list[str]:
    """A user's name gives way to one of ours, and no name appears twice."""
    names, taken = [], {"step", *results}
    for name in [label, *observed] if label else observed:
        while name in taken:
            name = f"data.{name}"
        taken.add(name)
        names.append(name)
    names.insert(1 if label else 0, "step")
    return [_as_text(name) for name in [*names, *results]]


def cut_back(path: Path, names: list[str], results: int, steps: int) -> None:
    """Leave the rows before step `steps`. A killed run has written more than it saved."""
    with path.open("rb") as file:
        found, place = _cells(file.readline()), names.index("step")
        # Standard input may name the data differently from a file.
        alike = len(found) == len(names) and found[-results:] == names[-results:]
        if not (alike and found[place] == "step"):
            raise UsageError(f"{path} has other columns than this run writes. Name another --out.")
        end = file.tell()
        for number, row in enumerate(file, 2):
            if not row.endswith(b"\n"):
                break
            cells = _cells(row) if b'"' in row else row.split(b",", 2)
            if len(cells) <= place or not cells[place].isdigit():
                raise UsageError(f"Line {number} of {path} has no step. Name another --out.")
            if int(cells[place]) >= steps:
                break
            end += len(row)
    os.truncate(path, end)


def read_blocks(
    path: Path, steps: int
) -> Iterator[tuple[np.ndarray, list[str] | None, np.ndarray]]:
    """The steps, labels and numbers of the rows before step `steps`, a few thousand at a time."""
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.reader(row for row in file if row.endswith("\n"))
        place = next(rows).index("step")
        while block := list(islice(rows, 4096)):
            table = np.array([[cell or "nan" for cell in row[place:]] for row in block], float)
            count = int(np.searchsorted(table[:, 0], steps))
            labels = [row[0].removeprefix("'") for row in block[:count]] if place else None
            if count:
                yield table[:count, 0].astype(int), labels, table[:count, 1:]


def _cells(row: bytes) -> list[str]:
    return next(csv.reader([row.decode(errors="replace").replace("\r", "")]), [])


def _as_text(text: str) -> str:
    """One line that a spreadsheet will not run as a formula."""
    text = " ".join(text.split())
    return f"'{text}" if _FORMULA.match(text) else text
