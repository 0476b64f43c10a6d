"""What a cell holds, and numbers as people write them: either decimal mark, thousands, gaps."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from enum import Enum

import numpy as np

from ovsmc._core._errors import DataError
from ovsmc.data._reader.dates import date_parts
from ovsmc.data._reader.messages import ASK_DECIMAL, ASK_MISSING, note, quote

Kind = Enum("Kind", "MISSING NUMBER DATE TEXT")
TYPED = (Kind.NUMBER, Kind.DATE)
FORMULA = "<formula without a stored value>"
_MISSING = re.compile(r"(?i)|[.*]+|-{1,3}|[–—…:?]|[-+]?nan|#?n[./]?[ad]\.?|<na>|nat|null|none")
is_missing = _MISSING.fullmatch
starts_like_number = re.compile(r"[-+−]?[.,]?\d").match  # A mistyped value does; a notice not.
_USUAL_GAPS = dict.fromkeys(["", ".", "-", "NA", "N/A", "#N/A", "null", "NULL"], "nan")
_OTHER_MARK = {".": ",", ",": "."}
_AS_PYTHON = {".": str.maketrans("_", "x"), ",": str.maketrans("_.,", "xx.")}
_INFINITY = re.compile(r"(?i)[-+−]?(inf|infinity|∞)")
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"^([-+]?)[$€£¥]\s?|\s?[$€£¥%]$")
_NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[%s\s'’]\d{3})+%s)(?:%s)?|[%s]\d+)(?:[eE][-+]?\d+)?"
_INDIAN = r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # 12,34,567.
_GRAMMARS = {".": re.compile(_NUMBER % (",", _INDIAN, r"\.\d*", "."))}
_GRAMMARS[","] = re.compile(_NUMBER % (".", "", r",\d+", ","))
_TIME_NAME = r"(.*[ _])?date|((fiscal|calendar|water)[ _])?year|date ?time|timestamp|yr"
_TIME_NAME += r"|datum|fecha|jahr|année|año|ano|anno|år"
_HINT = r"日期|日付|时间|年月|(?<![a-z])(t|ts|dt|unix|epoch|period|wk|datum|zeit|monat|mois|mes"
_HINT += r"|y+[mw]+d*|[dm]+y+|(open|unix)?(year|quarter|month|week|day|date|time|stamp)+)(?![a-z])"


def fold(name: str) -> str:
    """Return a name without the differences that the eye passes over."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").split()).casefold()


def is_time_name(name: str) -> bool:
    return bool(re.fullmatch(_TIME_NAME, fold(name)))


def hints_at_time(name: str) -> bool:
    """Whether the name suggests time, though it might also head a series."""
    return is_time_name(name) or bool(re.search(_HINT, fold(name)))


def kind_of(cell: str) -> Kind:
    if is_missing(cell) or cell == FORMULA:
        return Kind.MISSING
    if _PLAIN.fullmatch(cell) or _possible_marks(cell) or _INFINITY.fullmatch(cell):
        return Kind.NUMBER
    return Kind.DATE if date_parts(cell) else Kind.TEXT


def column_kind(cells: Iterable[str]) -> Kind:
    """Judge generously, so that stray text in a column is reported and does not hide the column."""
    found = [kind_of(cell) for cell in cells]
    kind = max(TYPED, key=found.count)
    if kind in found and 3 * found.count(kind) >= found.count(Kind.TEXT):
        return kind
    return Kind.TEXT if Kind.TEXT in found else Kind.MISSING


def has_values(cells: Sequence[str]) -> bool:
    return any(kind_of(cell) in TYPED for cell in cells)


def spread(items: Sequence, size: int = 100) -> list:
    """Return the first items, an even sample and the last, so that guessing takes fixed time."""
    return [*items[:size], *items[size : -1 : len(items) // size + 1], *items[size:][-1:]]


def to_numbers(cells: list[str], mark: str, lines: Sequence[int], column: str) -> np.ndarray:
    """Convert plain numbers at once, and only the others one by one."""
    plain = "\0".join(cells).translate(_AS_PYTHON[mark]).split("\0")
    try:
        values = np.array(list(map(_USUAL_GAPS.get, plain, plain)), np.float64)
    except ValueError:
        values = np.array([cell if _PLAIN.fullmatch(cell) else "nan" for cell in plain], np.float64)
    for row in (~np.isfinite(values)).nonzero()[0].tolist():
        values[row] = _parse_number(cells[row], mark, lines[row], column)
    return values


def _parse_number(cell: str, mark: str, line: int, column: str) -> float:
    if is_missing(cell):
        return np.nan
    plain = re.sub(rf"[\s'’{_OTHER_MARK[mark]}]", "", bare := _bare(cell)).replace(mark, ".")
    if _GRAMMARS[mark].fullmatch(bare) and abs(float(plain)) < np.inf:
        return float(plain)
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
    return [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(_bare(cell))]


def _bare(cell: str) -> str:
    """Drop a currency or percent sign, and spell a negative number with a plain minus."""
    cell = cell.replace("−", "-").replace("–", "-")
    return _UNIT.sub(r"\1", "-" + cell[1:-1] if cell[:1] + cell[-1:] == "()" else cell)
