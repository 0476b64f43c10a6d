"""A table: its names, a sample of its columns, and its body in blocks of text cells."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median_low
from typing import NamedTuple

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, column_kind, is_missing, kind_of, spread
from ovsmc.data._reader.columns import is_time_name
from ovsmc.data._reader.messages import ASK_HEADER, name_lines, note, quote
from ovsmc.data._reader.rows import SPACE, SPACES, Row

_ODDITIES = {
    "comment": "Passed over the comment on {}.",
    "header": "Passed over the header that repeats on {}.",
    "short": "Cells absent from the end of {} count as missing.",
    "empty": "Read the empty {} as missing. Delete a line that is only a spacer.",
    "spacer": "Passed over {}, with neither a date nor a value.",
    "total": "Passed over {}, a row of totals. To keep it, pass time=[] (--time '').",
    "percent": "The series stays in percent: the value on {} is not divided by 100.",
}


class Block(NamedTuple):
    lines: Sequence[int]
    columns: dict[int, list[str]]  # By position.

    def take(self, rows: list[int]) -> "Block":
        columns = {n: [cells[row] for row in rows] for n, cells in self.columns.items()}
        return Block([self.lines[row] for row in rows], columns)


class Table:
    """Holds the rows given. A subclass is given only a sample, and reads the body in `blocks`."""

    def __init__(
        self, header: Row | None, body: list[Row], separator: str | None, width: int = 0
    ) -> None:
        self.header, self.body, self.separator = header, body, separator
        self.odd: dict[str, set[int]] = defaultdict(set)  # The lines of each of `_ODDITIES`.
        filled = [row for row in body if any(row.cells) and not self.repeats(row)] or body
        # Going by the typical row makes the odd one out the one that is reported.
        usual, widest = median_low(r.width for r in filled), max(r.width for r in filled)
        self.names = header and list(header.cells[: max(header.width, usual)])
        if header and self.names:
            first, timed = filled[0].cells[0], is_time_name(self.names[0])
            labelled = kind_of(first) is Kind.DATE or first in ("0", "1")
            if len(self.names) == usual - 1 and labelled and not timed:
                self.names.insert(0, "")  # R, and pandas when it prints, leave the labels unnamed.
            elif (header.width == 1 < usual and not timed) or (
                separator == SPACE and header.width > widest
            ):
                self.header = self.names = None  # Words of a title, and not names.
        width = width or min(median_low(len(row.cells) for row in filled), widest)
        self.width = len(self.names) if self.names else max(width, 1)
        self.sample = self.tidy(filled, range(self.width))
        columns = self.sample.columns.values()
        self.kinds = [column_kind(spread([c for c in col if not is_missing(c)])) for col in columns]

    def name(self, position: int) -> str:
        return (self.names[position] if self.names else "") or str(position + 1)

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        yield self.tidy(self.body, positions)

    def row(self, line: int) -> Block:
        """Go over the body again, for the cells that a message quotes."""
        block = next(block for block in self.blocks(range(self.width)) if line in block.lines)
        return block.take([block.lines.index(line)])

    def tidy(self, rows: Sequence[Row], positions: Sequence[int]) -> Block:
        """Go line by line. Rows of empty cells stay, since they may be missing values."""
        kept, padding = [], ("",) * self.width
        for row in rows:
            if not any(row.cells):
                if self.width > 1 and len(row.cells) < 2:
                    continue
                if self.width > 1 or not row.cells:
                    self.odd["empty"].add(row.line)
            elif self.repeats(row):
                self.odd["header"].add(row.line)
                continue
            elif len(row.cells) != self.width:
                self._check_width(row)
            kept.append((row.line, row.cells + padding))
        columns = {n: [cells[n] for _, cells in kept] for n in positions}
        return Block([line for line, _ in kept], columns)

    def note_oddities(self, odd: dict[str, set[int]]) -> None:
        for kind, message in _ODDITIES.items():
            if lines := odd.get(kind):
                note(message.format(name_lines(lines)))

    def note_passed_over(self, rows: Sequence[Row]) -> None:
        """Name the text among these rows that is neither the header nor the body."""
        rows = [row for row in rows if any(row.cells) and row is not self.header]
        above = [row for row in rows if row.line < self.body[0].line]
        below = [row for row in rows if row.line > self.body[-1].line]
        for side, passed, advice in (
            ("above", above, f" Wrong? {ASK_HEADER}"),
            ("below", below, ""),
        ):
            if passed:
                lines, text = name_lines([row.line for row in passed]), quote(passed[0].text)
                note(f"Passed over text {side} the data, on {lines}: {text}.{advice}")

    def repeats(self, row: Row) -> bool:
        again = self.header is not None and row.cells == self.header.cells
        return again and Kind.TEXT in map(kind_of, row.cells)

    def _check_width(self, row: Row) -> None:
        count = f"Line {row.line} has {row.width} cell(s), not {self.width}: {quote(row.text)}."
        if row.width > self.width:
            raise DataError(f"{count} Put quotes around any value that holds the separator.")
        if len(row.cells) < self.width:
            # Spaces leave no trace of an empty cell, so it could be any but the date.
            only_date = len(row.cells) == 1 and kind_of(row.cells[0]) is Kind.DATE
            if self.separator in (SPACE, SPACES) and not only_date:
                raise DataError(f"{count} Write NA for a missing value.")
            self.odd["short"].add(row.line)
