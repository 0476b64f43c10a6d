"""What a cell holds, and numbers as people write them: either decimal mark, thousands, gaps."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum
from functools import lru_cache
from typing import Any

import numpy as np

from ovsmc._core._errors import DataError
from ovsmc.data._reader.dates import match_date
from ovsmc.data._reader.messages import ASK_DECIMAL, ASK_MISSING, note, quote

Kind = Enum("Kind", "MISSING NUMBER DATE TEXT")
TYPED = (Kind.NUMBER, Kind.DATE)
FORMULA = "<formula without a stored value>"
_MISSING = re.compile(
    r"|[.*]+|-{1,3}|[–—…:?]|[-+]?nan|#?n/a( n/a)?|n[./]?[ad]\.?|<na>|nat|null|none", re.IGNORECASE
)
_NUMERIC_START = re.compile(r"[-+−]?[.,]?\d")
_OTHER_MARK = {".": ",", ",": "."}
_AS_PYTHON = {".": str.maketrans("_", "x"), ",": str.maketrans("_.,", "xx.")}
_INFINITY = re.compile(r"[-+−]?(inf|infinity|∞)", re.IGNORECASE)
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"^([-+]?)[$€£¥]\s?|\s?[$€£¥%]$")
_SPACERS = re.compile(r"[\s'’]")


def _grammar(mark: str) -> re.Pattern[str]:
    group = rf"[{_OTHER_MARK[mark]}\s'’]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    fraction = r",\d+"
    if mark == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # As in India: 12,34,567.
        fraction = r"\.\d*"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{fraction})?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER_MARK}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


@lru_cache(4096)
def kind_of(cell: str) -> Kind:
    if is_missing(cell) or cell == FORMULA:
        return Kind.MISSING
    if _PLAIN.fullmatch(cell) or _possible_marks(cell) or _INFINITY.fullmatch(cell):
        return Kind.NUMBER
    return Kind.DATE if match_date(cell) else Kind.TEXT


def column_kind(cells: Iterable[str]) -> Kind:
    """Judge generously, so that stray text in a column is reported and does not hide the column."""
    counts = Counter(map(kind_of, cells))
    kind = max(TYPED, key=lambda kind: counts[kind])
    if counts[kind] and 3 * counts[kind] >= counts[Kind.TEXT]:
        return kind
    return Kind.TEXT if counts[Kind.TEXT] else Kind.MISSING


def has_values(cells: Sequence[str]) -> bool:
    return any(kind_of(cell) in TYPED for cell in cells)


def starts_like_number(cell: str) -> bool:
    """Tell a mistyped value, which must be reported, from a title or a notice."""
    return bool(_NUMERIC_START.match(cell))


def spread(items: Sequence[Any], size: int = 100) -> list[Any]:
    """Return the first items, an even sample and the last, so that guessing takes fixed time."""
    return [*items[:size], *items[size : -1 : len(items) // size + 1], *items[size:][-1:]]


def to_numbers(cells: list[str], mark: str, lines: Sequence[int], column: str) -> np.ndarray:
    """Convert plain numbers at once, and only the others one by one."""
    plain = "\0".join(cells).translate(_AS_PYTHON[mark]).split("\0")
    try:
        values = np.array(plain, np.float64)
    except ValueError:
        values = np.array([_float(cell) for cell in plain])
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        values[row] = _parse_number(cells[row], mark, lines[row], column)
    return values


def _float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _parse_number(cell: str, mark: str, line: int, column: str) -> float:
    if is_missing(cell):
        return math.nan
    if _GRAMMARS[mark].fullmatch(bare := _bare(cell)):
        value = float(_SPACERS.sub("", bare).replace(_OTHER_MARK[mark], "").replace(mark, "."))
        if math.isfinite(value):
            return value
    where = f"Line {line}: {quote(cell)} in column {quote(column)}"
    if _possible_marks(cell) == [_OTHER_MARK[mark]]:
        raise DataError(f"{where} does not fit the decimal mark {mark!r}. {ASK_DECIMAL}")
    if cell == FORMULA:
        raise DataError(f"{where}. Open the workbook in a spreadsheet program, and save it.")
    finite = "finite " if kind_of(cell) is Kind.NUMBER else ""
    raise DataError(f"{where} is not a {finite}number. Correct it.\n{ASK_MISSING}")


def evident_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    telling = (c for c in cells if ("." in c or "," in c) and not _EITHER_WAY.fullmatch(c))
    return next((marks[0] for marks in map(_possible_marks, telling) if len(marks) == 1), None)


def assume_mark(cells: list[str], lines: Sequence[int], likely: str | None) -> str | None:
    """Settle the mark where no cell shows it, as with 1,234. Return None if it does not matter."""
    bare = [_bare(cell) if "." in cell or "," in cell else cell for cell in cells]
    doubtful = [row for row, cell in enumerate(bare) if _EITHER_WAY.fullmatch(cell)]
    if not doubtful or doubtful[0] >= len(lines):
        return None
    cell, line = bare[doubtful[0]], lines[doubtful[0]]
    mark = sign = cell[-4]
    hundreds = any(len(cell) == 3 and cell.isdigit() for cell in bare)
    if hundreds and any(bare[row].endswith("0") for row in doubtful):
        # What writes 963 without decimals would not keep the last zero of a decimal 1,120.
        mark = _OTHER_MARK[sign]
    elif hundreds or sign != likely:
        doubt = f"the {sign!r} in {quote(cell)} may mark decimals or thousands"
        raise DataError(f"Line {line}: {doubt}. {ASK_DECIMAL}")
    if "," in (sign, mark):
        value = _parse_number(cell, mark, line, "")
        note(f"Read {quote(cell)} on line {line} as {value:g}. Wrong? {ASK_DECIMAL}")
    return mark


def _possible_marks(cell: str) -> list[str]:
    bare = _bare(cell)
    return [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(bare)]


def _bare(cell: str) -> str:
    """Drop a currency or percent sign, and spell a negative number with a plain minus."""
    cell = cell.replace("−", "-").replace("–", "-")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return _UNIT.sub(r"\1", cell)
