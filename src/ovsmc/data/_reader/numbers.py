"""Numbers as people write them: either decimal mark, thousands separators, missing markers."""

import math
import re
from collections.abc import Sequence

from ovsmc._core._errors import DataError
from ovsmc.data._reader.messages import ASK_DECIMAL, note, quote

_MISSING = frozenset(
    ["", ".", "..", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"]
)
_OTHER_MARK = {".": ",", ",": "."}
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


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise DataError(f"{decimal!r} is not a decimal mark. {ASK_DECIMAL}")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def looks_like_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _possible_marks(cell) or _INFINITY.fullmatch(cell))


def parse_number(cell: str, mark: str, line: int, column: str) -> float:
    """Return the cell's value under a decimal mark, or NaN if it is missing."""
    if mark == "." and _PLAIN.fullmatch(cell):
        value = float(cell)
    elif is_missing(cell):
        return math.nan
    elif _GRAMMARS[mark].fullmatch(bare := _bare(cell)):
        value = float(_SPACERS.sub("", bare).replace(_OTHER_MARK[mark], "").replace(mark, "."))
    else:
        value = math.inf
    if math.isfinite(value):
        return value
    where = f"Line {line}: {quote(cell)} in column {quote(column)}"
    if _possible_marks(cell) == [_OTHER_MARK[mark]]:
        raise DataError(f"{where} does not fit the decimal mark {mark!r}. {ASK_DECIMAL}")
    finite = "finite " if looks_like_number(cell) else ""
    raise DataError(f"{where} is not a {finite}number. Correct it, or write NA if it is missing.")


def check_price(value: float, line: int, column: str) -> None:
    if value <= 0:
        raise DataError(
            f"Line {line}: {value:g} in column {quote(column)} is not a positive price. "
            "Write NA if it is missing, or leave out log_returns (--log-returns)."
        )


def evident_mark(cells: Sequence[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(marks := _possible_marks(cell)) == 1:
            return marks[0]
    return None


def assume_mark(cells: Sequence[str], lines: Sequence[int], separator: str | None) -> str | None:
    """Settle the mark where no cell shows it, as with 1,234. Return None if it does not matter."""
    bare = [_bare(cell) for cell in cells]
    doubtful = [row for row, cell in enumerate(bare) if _EITHER_WAY.fullmatch(cell)]
    if not doubtful:
        return None
    cell, line = bare[doubtful[0]], lines[doubtful[0]]
    sign = cell[-4]
    hundreds = any(len(cell) == 3 and cell.isdigit() for cell in bare)
    if hundreds and any(bare[row].endswith("0") for row in doubtful):
        # What writes 963 without decimals would not keep the last zero of a decimal 1,120.
        mark = _OTHER_MARK[sign]
    elif not hundreds and sign == ("," if separator == ";" else "."):
        mark = sign
    else:
        raise DataError(
            f"Line {line}: the {sign!r} in {quote(cell)} may mark decimals or thousands. "
            + ASK_DECIMAL
        )
    if "," in (sign, mark):
        value = parse_number(cell, mark, line, "")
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
