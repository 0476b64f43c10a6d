"""From lines to rows of cells, once the separator is known."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, kind_of
from ovsmc.data._reader.dates import SPACED_DATE

SPACE, SPACES = " ", "  "
_WORD = re.compile(
    rf'"([^"]*)"|((?:{SPACED_DATE}|[^ \t]+)(?: \d\d?:\d\d[^ \t]*(?: [ap]m\b)?)?)', re.IGNORECASE
)
_COMMENT = re.compile(r"\s*#+(\s|$)")
_EXCEL_HINT = re.compile(r'"?sep=([^"\s]|\t)"?\s*', re.IGNORECASE)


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


def comment_text(line: str) -> str | None:
    """Return what a comment says, or None if the line is not one."""
    match = _COMMENT.match(line)
    return line[match.end() :] if match else None


def hinted_separator(line: str) -> str | None:
    match = _EXCEL_HINT.fullmatch(line)
    return match[1] if match else None


def split_rows(
    lines: Sequence[str], numbers: Sequence[int], separator: str | None
) -> Iterator[Row]:
    if separator is None or separator in (SPACE, SPACES):
        yield from (Row(n, split(line, separator)) for n, line in zip(numbers, lines, strict=True))
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            # A quoted cell may span lines, but an open quote must not swallow rows of data.
            spanned = lines[done + 1 : reader.line_num]
            if spanned and (
                spanned[-1].count('"') % 2 == 0
                or any(has_values(split(line, separator)[:1]) for line in spanned)
            ):
                raise csv.Error
            yield Row(numbers[done], tuple(map(str.strip, cells)))
            done = reader.line_num
    except csv.Error:
        raise DataError(
            f"Line {numbers[done]} has a quote that is never closed, or a cell of more than "
            f"{csv.field_size_limit():,} characters."
        ) from None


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


def has_values(cells: Sequence[str]) -> bool:
    return any(kind_of(cell) in (Kind.NUMBER, Kind.DATE) for cell in cells)
