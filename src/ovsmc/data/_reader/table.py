"""A table: its names, a sample of its columns, and its body in blocks of text cells."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse
from statistics import median_low
from typing import NamedTuple

from ovsmc._core._errors import DataError
from ovsmc.data._reader import cells
from ovsmc.data._reader.cells import Kind, fold, kind_of
from ovsmc.data._reader.messages import ASK_HEADER, listing, name_lines, note, quote
from ovsmc.data._reader.rows import SPACE, SPACES, Row

EMPTY = "Read the empty {} as missing. Delete a line that is only a spacer."
HEADER_AGAIN = "Passed over the header that repeats on {}."


class Block(NamedTuple):
    lines: Sequence[int]
    columns: dict[int, list[str]]  # By position.

    def take(self, rows: list[int]) -> "Block":
        columns = {n: [column[row] for row in rows] for n, column in self.columns.items()}
        return Block([self.lines[row] for row in rows], columns)


class Table:
    """Holds the rows given. A subclass is given only a sample, and reads the body in `blocks`."""

    def __init__(self, header: Row | None, body: list[Row], separator: str | None, width: int = 0):
        self.header, self.body, self.separator = header, body, separator
        self.remarks, self._said = dict[str, set[int]](), set[str]()
        filled = [row for row in body if any(row.cells) and not self.repeats(row)] or body
        # Going by the typical row makes the odd one out the one that is reported.
        usual, widest = median_low(r.width for r in filled), max(r.width for r in filled)
        names = list(header.cells[: max(header.width, usual)]) if header else []
        labelled = any(kind_of(c) is Kind.DATE or c in ("0", "1") for c in filled[0].cells[:1])
        unnamed = bool(header and not cells.is_time_name(names[0]))
        wordy = header and separator == SPACE and header.width > widest
        if unnamed and not wordy and len(names) == usual - 1 and labelled:
            names.insert(0, "")  # R, and pandas when it prints, give the row labels no heading.
        elif wordy or (header and unnamed and header.width == 1 < usual):
            self.header, names = None, []  # Words of a title, and not names.
        self.width = len(names) or width or min(median_low(len(r.cells) for r in filled), widest)
        self.names = names or [""] * self.width
        self.sample = self.tidy(filled, range(self.width))
        self.kinds = [cells.column_kind(self.known(n)) for n in range(self.width)]

    def name(self, position: int) -> str:
        return self.names[position].replace("\v", "\n") or str(position + 1)

    def find(self, wanted: Iterable[str], option: str) -> list[int]:
        """Return the positions of the columns asked for. Without a header they are 1, 2, ..."""
        known = self.names if self.header else list(map(self.name, range(self.width)))
        positions: list[int] = []
        for name in map(str, wanted):
            found = [n for n, other in enumerate(known) if other == name]
            found = found or [n for n, other in enumerate(known) if fold(other) == fold(name)]
            if not found:
                advice = f"Choose with {option}. Wrong header? {ASK_HEADER}"
                raise DataError(
                    f"No column {quote(name)}. The columns are {listing(known)}.\n{advice}"
                )
            if len(found) > 1:
                raise DataError(f"{len(found)} columns are named {quote(name)}. Keep one so named.")
            if found[0] in positions:
                raise DataError(f"Column {quote(name)} is asked for twice in {option}.")
            positions += found
        return positions

    def known(self, position: int) -> list[str]:
        """Return a column's sample without its missing values, or else one empty cell."""
        return cells.spread([*filterfalse(cells.is_missing, self.sample.columns[position])] or [""])

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        yield self.tidy(self.body, positions)

    def row(self, line: int) -> Block:
        """Go over the body again, for the cells that a message quotes."""
        block = next(block for block in self.blocks(range(self.width)) if line in block.lines)
        return block.take([block.lines.index(line)])

    def tidy(self, rows: Iterable[Row], positions: Sequence[int]) -> Block:
        """Go line by line. Rows of empty cells stay, since they may be missing values."""
        kept = []
        for row in rows:
            if self.repeats(row):
                self.remark(HEADER_AGAIN, row.line)
            elif any(row.cells) or self.width == 1 or len(row.cells) > 1:
                kept.append((row.line, row.cells + ("",) * self.width))
                if not any(row.cells) and (self.width > 1 or not row.cells):
                    self.remark(EMPTY, row.line)
                elif row.width > self.width or len(row.cells) < self.width:
                    self._check_width(row)
        return Block([line for line, _ in kept], {n: [c[n] for _, c in kept] for n in positions})

    def repeats(self, row: Row) -> bool:
        again = self.header is not None and row.cells == self.header.cells
        kinds = {kind_of(cell) for cell in row.cells if cell} if again else set()
        return Kind.TEXT in kinds and Kind.MISSING not in kinds

    def remark(self, message: str, *lines: int) -> None:
        """Gather the lines that a note will name in place of its {}."""
        self.remarks.setdefault(message, set()).update(lines)

    def give_notes(self) -> None:
        for message, lines in self.remarks.items():
            if lines and message not in self._said:
                self._said.add(message)
                note(message.replace("{}", name_lines(lines), 1))
        self.remarks.clear()

    def _check_width(self, row: Row) -> None:
        count = f"Line {row.line} has {row.width} cell(s), not {self.width}: {quote(row.text)}."
        if row.width > self.width:
            raise DataError(f"{count} Put quotes around any value that holds the separator.")
        # Spaces leave no trace of an empty cell, so it could be any but the date.
        if self.separator in (SPACE, SPACES) and [*map(kind_of, row.cells)] != [Kind.DATE]:
            raise DataError(f"{count} Write NA for a missing value.")
        self.remark("Cells absent from the end of {} count as missing.", row.line)

    def note_passed_over(self, rows: Sequence[Row]) -> None:
        """Name the text among these rows that is neither the header nor the body."""
        rows = [row for row in rows if row.text and row.line != (self.header and self.header.line)]
        above = [row for row in rows if row.line < self.body[0].line]
        below = [row for row in rows if row.line > self.body[-1].line]
        for side in filter(None, (above, below)):
            place, advice = ("above", f" Wrong? {ASK_HEADER}") if side is above else ("below", "")
            lines, text = name_lines([row.line for row in side]), quote(side[0].text)
            note(f"Passed over text {place} the data, on {lines}: {text}.{advice}")
