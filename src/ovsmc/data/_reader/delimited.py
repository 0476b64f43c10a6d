"""A text file. Its head and tail show the layout, and pandas reads the lines between them."""

import io
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ovsmc.data._reader import rows as _rows
from ovsmc.data._reader.cells import has_values, spread
from ovsmc.data._reader.layout import locate, mask
from ovsmc.data._reader.limits import check_line_length, check_table
from ovsmc.data._reader.options import Options
from ovsmc.data._reader.rows import COMMENT, EXCEL_HINT, SPACE, SPACES, Row
from ovsmc.data._reader.source import to_utf8
from ovsmc.data._reader.table import Block, Table

_REACH = 300  # Lines in the head, and in the tail.
_BLOCK_BYTES = 1 << 18  # For each column.


class TextTable(Table):
    def __init__(self, content: bytes, options: Options) -> None:
        self._content = content = to_utf8(content, options.encoding)
        check_table(count := content.count(b"\n"))
        codes = np.frombuffer(content, np.uint8)
        self._ends = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)  # Of lines 0, 1, ...
        check_line_length(np.diff(self._ends).max() - 1, int(np.diff(self._ends).argmax()) + 1)
        self._open_quote = np.zeros(0, bool)  # At the end of each line.
        if b'"' in content:
            odd = np.bitwise_xor.reduceat(codes == ord('"'), self._ends[:-1])
            self._open_quote = np.append(False, np.bitwise_xor.accumulate(odd))
        hint = EXCEL_HINT.fullmatch(self._lines(1, 1)[0])
        self._told, self._comments = options.header_row, dict[int, str]()
        top, reach = self._told or (2 if hint else 1), _REACH
        while True:  # A title or a notice may be longer than the reach.
            self._head = self._cut(min(top + reach, count))
            self._tail = max(self._head, self._cut(max(count - reach, 0)))
            probes = range(self._head + 1, self._tail + 1, (self._tail - self._head) // 100 + 1)
            spans = [(top, self._head), *((n, n) for n in probes), (self._tail + 1, count)]
            pieces = [self._uncommented(*span) for span in spans]
            texts = spread([line for lines, _ in pieces for line in lines if line.strip()])
            separator = hint[1] if hint else _rows.find_separator(texts, options.decimal)
            check_table(count, content.count(separator.encode()) if separator else 0)
            rows = [row for piece in pieces for row in _rows.split_rows(*piece, separator)]
            rows = mask(self._commented_header(rows, separator) + rows, options)
            header, body = locate(rows, options)
            if not probes or (body[0].line < self._head - 100 and body[-1].line > self._tail + 100):
                break
            reach *= 10
        super().__init__(header, body, separator)
        check_table(count, count * self.width)
        self.note_passed_over(rows)

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        if self._head == self._tail:
            yield self.tidy(self.body, positions)
        else:
            yield self.tidy([row for row in self.body if row.line <= self._head], positions)
            done, size = self._head, min(self.width, 32) * _BLOCK_BYTES
            while done < self._tail:
                last = int(np.searchsorted(self._ends, self._ends[done] + size))
                first, done = done + 1, min(self._cut(last), self._tail)
                yield self._regular(first, done, positions) or self.tidy(
                    list(_rows.split_rows(*self._uncommented(first, done), self.separator)),
                    positions,
                )
            yield self.tidy([row for row in self.body if row.line > self._tail], positions)
        self.odd["comment"] = self._comments.keys() - {self.header and self.header.line}

    def _regular(self, first: int, last: int, positions: Sequence[int]) -> Block | None:
        """Let pandas read these lines, if each is one row of data with all its cells."""
        text, count = self._content[self._ends[first - 1] : self._ends[last]], last - first + 1
        if b"#" in text and len(self._uncommented(first, last)[0]) < count:
            return None
        spaced = self.separator in (SPACE, SPACES)
        separator = r"\s+" if spaced else self.separator or "\x01"
        plain = {"na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
        types = dict.fromkeys(positions, object)
        try:
            frame = pd.read_csv(
                io.BytesIO(text), sep=separator, header=None, dtype=types, low_memory=False, **plain
            )
        except ValueError:
            return None
        width = frame.shape[1]
        if (
            len(frame) != count
            or width < self.width
            or frame.iloc[:, self.width :].ne("").any(axis=None)
        ):
            return None
        columns = {n: list(map(str.strip, frame[n].tolist())) for n in positions}
        # pandas fills up a short row in silence.
        whole = (
            self.separator and not spaced and text.count(separator.encode()) == (width - 1) * count
        )
        if not whole and frame[width - 1].eq("").any():
            return None
        if all("" in cells for cells in columns.values()) and frame.eq("").all(axis=1).any():
            return None
        if self.names and all(self.names[n] in cells for n, cells in columns.items()):
            return None
        return Block(range(first, last + 1), columns)

    def _cut(self, line: int) -> int:
        """The first line from this one on that ends a row: a quoted cell may span lines."""
        return line + int(next(iter(np.flatnonzero(~self._open_quote[line : line + 100])), 0))

    def _lines(self, first: int, last: int) -> list[str]:
        text = self._content[self._ends[min(first - 1, last)] : self._ends[last]]
        return text.decode().split("\n")[:-1]

    def _uncommented(self, first: int, last: int) -> tuple[list[str], list[int]]:
        lines = dict(enumerate(self._lines(first, last), first))
        for n, line in list(lines.items()):
            if "#" in line and (comment := COMMENT.match(line)):
                self._comments[n] = lines[n] = line[comment.end() :]
                if n != self._told:
                    del lines[n]
        return list(lines.values()), list(lines)

    def _commented_header(self, rows: list[Row], separator: str | None) -> list[Row]:
        """numpy.savetxt writes its header as a comment just above the numbers."""
        if rows and (above := rows[0].line - 1) in self._comments and has_values(rows[0].cells):
            header = Row(above, _rows.split(self._comments[above], separator))
            if header.width == rows[0].width and not has_values(header.cells):
                return [header]
        return []
