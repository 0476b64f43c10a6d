"""From lines to rows of cells, by the separator that leaves the most numbers and dates whole."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, has_values, kind_of
from ovsmc.data._reader.columns import is_time_name
from ovsmc.data._reader.dates import SPACED_DATE
from ovsmc.data._reader.messages import note, quote

SPACE, SPACES = " ", "  "
_NEVER_IN_NUMBERS = ("\t", ";", "|")
# The weights keep a title full of words and years from tipping the scale towards spaces.
_ALSO_IN_NUMBERS = {",": 1.0, SPACES: 0.9, SPACE: 0.8}
_WORD = re.compile(
    rf'"([^"]*)"|((?:{SPACED_DATE}|[^ \t]+)(?: \d\d?:\d\d[^ \t]*(?: [ap]m\b)?)?)', re.IGNORECASE
)
RULE = re.compile(r"[-.*]{3,}")  # Alone on a line, it is more often that than a missing value.
COMMENT = re.compile(r"\s*#+(\s|$)")
EXCEL_HINT = re.compile(r'"?sep=([^"\s]|\t)"?\s*', re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]  # Empty for a blank line.

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))


def split_rows(lines: list[str], numbers: list[int], separator: str | None) -> Iterator[Row]:
    if separator is None or separator in (SPACE, SPACES):
        yield from (Row(n, split(line, separator)) for n, line in zip(numbers, lines, strict=True))
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            # A quoted cell may span lines, but an open quote must not swallow rows of data.
            spanned = lines[done + 1 : reader.line_num]
            data = spanned and any(has_values(split(line, separator)[:1]) for line in spanned)
            if data or (spanned and spanned[-1].count('"') % 2 == 0):
                raise csv.Error
            yield Row(numbers[done], tuple(map(str.strip, cells)))
            done = reader.line_num
    except csv.Error:
        fault = f"is never closed, or a cell of more than {csv.field_size_limit():,} characters"
        raise DataError(f"Line {numbers[done]} has a quote that {fault}.") from None


def split(line: str, separator: str | None) -> tuple[str, ...]:
    """Split one line on its own."""
    if separator is None:
        line = line.strip()
        if len(line) > 1 and line[0] == line[-1] == '"':
            return (line[1:-1].strip(),)
        return (line,) if line else ()
    if separator == SPACE:
        return tuple((quoted or word).strip() for quoted, word in _WORD.findall(line))
    if separator == SPACES:
        return tuple(cell.strip(' "') for cell in re.split(r"\s{2,}|\t", line.strip()) if cell)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return (line,)
    return tuple(map(str.strip, cells))


def find_separator(lines: Sequence[str], decimal: str | None) -> str | None:
    """Return None for a single column. Decimal commas and titles would mislead `csv.Sniffer`."""
    lines = [line[:2000].rstrip(" ") for line in lines if not RULE.fullmatch(line)]
    scores = {each: _score(lines, each) for each in (*_NEVER_IN_NUMBERS, *_ALSO_IN_NUMBERS, None)}
    if not (best := max(scores.values())):
        return None
    for separator in _NEVER_IN_NUMBERS:
        # Text columns lower the score of the right separator, so these get the benefit of doubt.
        pads_commas = any("," + separator in line for line in lines)
        if scores[separator] >= best * (0.9 if pads_commas else 0.25):
            return separator
    splitter = max(_ALSO_IN_NUMBERS, key=lambda option: scores[option] * _ALSO_IN_NUMBERS[option])
    if splitter == SPACES and _is_even(lines, SPACE) and not _is_even(lines, SPACES):
        splitter = SPACE  # Some cells fill their width.
    if scores[None] < 0.75 * best:
        return splitter
    return splitter if scores[splitter] and _really_splits(lines, splitter, decimal) else None


def _is_even(lines: Sequence[str], separator: str) -> bool:
    rows = filter(None, (split(line, separator) for line in lines))
    return len({len(row) for row in rows if has_values(row[:1]) or is_time_name(row[0])}) == 1


def _share_of_values(cells: Sequence[str]) -> float:
    kinds = [kind_of(cell) for cell in cells[:50] if cell]
    return 1 - kinds.count(Kind.TEXT) / len(kinds) if kinds else 0.0


def _score(lines: Sequence[str], separator: str | None) -> float:
    if separator and separator.strip() and not any(separator in line for line in lines):
        return 0.0
    rows = [split(line, separator) for line in lines]
    shares = [_share_of_values(cells) for cells in rows]
    divided = sum(share for share, cells in zip(shares, rows, strict=True) if len(cells) > 1)
    return sum(shares) if separator is None or 2 * divided >= sum(shares) else 0.0


def _really_splits(lines: Sequence[str], separator: str, decimal: str | None) -> bool:
    """Decide whether lines such as `1,5` or `1 234` hold two numbers or one."""
    rows = [split(line, separator) for line in lines]
    data = [n for n, cells in enumerate(rows) if _share_of_values(cells) == 1]
    if not data:
        return False
    widths = {len(rows[n]) for n in data}
    if len(data) == 1 and max(widths) > 2:
        return True
    if data[0]:
        splits = len(rows[data[0] - 1]) >= max(widths)
    else:
        splits = len(widths) == 1 and not (separator == decimal == ",")
    if not splits and separator == "," and decimal is None:
        example = next(lines[n] for n in data if len(rows[n]) == max(widths))
        note(f"Read {quote(example.strip())} as one number, not as two columns.")
    return splits
