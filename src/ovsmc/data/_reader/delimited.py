"""A text file. Its head and tail show the layout, and pandas reads the lines between them."""

import io
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ovsmc.data._reader import layout, limits, source
from ovsmc.data._reader.cells import has_values, spread
from ovsmc.data._reader.options import Options
from ovsmc.data._reader.rows import COMMENT, EXCEL_HINT, Row, find_separator, split, split_rows
from ovsmc.data._reader.table import Block, Table

_REACH, _BLOCK_BYTES = 300, 1 << 18  # Lines in the head and in the tail; bytes for each column.
_AS_WRITTEN = {"header": None, "na_filter": False, "skip_blank_lines": False, "low_memory": False}


class TextTable(Table):
    def __init__(self, content: bytes, options: Options, converted: bool) -> None:
        self._content = content = source.to_utf8(content, None if converted else options.encoding)
        limits.check_size(lines=(count := content.count(b"\n")))
        codes = np.frombuffer(content, np.uint8)
        self._ends = ends = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)  # From line 0.
        limits.check_line_length(np.diff(ends).max() - 1, int(np.diff(ends).argmax()) + 1)
        self._in_quotes = np.flatnonzero(codes == ord('"')).searchsorted(ends) % 2 == 1
        hint = EXCEL_HINT.fullmatch(content[: ends[1]].decode())
        self._told, self._comments = options.header_row, dict[int, str]()
        top, told = self._told or (2 if hint else 1), hint[1] if hint else "," * converted
        for reach in (_REACH * 10**n for n in range(9)):  # A title or a notice may be long.
            self._head = head = self._cut(min(top + reach, count))
            self._tail = tail = max(head, self._cut(max(count - reach, 0)))
            middle = range(head + 1, tail + 1, (tail - head) // 100 + 1)
            probes = [(n, n) for n in middle if not self._in_quotes[n - 1 : n + 1].any()]
            pieces = [self._lines(*span) for span in [(top, head), *probes, (tail + 1, count)]]
            texts = spread([line for piece in pieces for line in piece.values() if line.strip()])
            separator = told or find_separator(texts, options.decimal)
            limits.check_size(cells=content.count(separator.encode()) if separator else 0)
            rows = [row for piece in pieces for row in split_rows(piece, separator)]
            # numpy.savetxt writes its header as a comment just above the numbers.
            if rows and (above := rows[0].line - 1) in self._comments and has_values(rows[0].cells):
                names = Row(above, split(self._comments[above], separator))
                rows[:0] = [names] * (names.width == rows[0].width and not has_values(names.cells))
            header, body = layout.locate(rows, options)
            if not middle or (body[0].line < head - 100 and body[-1].line > tail + 100):
                break
        super().__init__(header, body, separator)
        limits.check_size(cells=count * self.width)
        self.note_passed_over(rows)

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        yield self.tidy([row for row in self.body if row.line <= self._head], positions)
        last, size = self._head, min(self.width, 32) * _BLOCK_BYTES
        while (first := last + 1) <= self._tail:
            last = min(self._cut(int(self._ends.searchsorted(self._ends[last] + size))), self._tail)
            if not (block := self._regular(first, last, positions)):
                block = self.tidy(split_rows(self._lines(first, last), self.separator), positions)
            yield block
        yield self.tidy([row for row in self.body if row.line > self._tail], positions)
        comments = self._comments.keys() - {self.header and self.header.line}
        self.remark("Passed over the comment on {}.", *comments)

    def _regular(self, first: int, last: int, positions: Sequence[int]) -> Block | None:
        """Let pandas read these lines, if each is one row of data with all its cells."""
        text, count = self._content[self._ends[first - 1] : self._ends[last]], last - first + 1
        sep = (self.separator or "\x01").strip(" ") or r"\s+"
        given = _AS_WRITTEN | {"sep": sep, "dtype": dict.fromkeys(positions, object)}
        try:
            frame = pd.read_csv(io.BytesIO(text), skipinitialspace=True, **given)
        except ValueError:
            return None
        if len(frame) < count or (width := frame.shape[1]) < self.width:
            return None
        columns = {n: list(map(str.strip, frame[n].tolist())) for n in positions}
        irregular = (
            any(frame[n].ne("").any() for n in range(self.width, width))
            # pandas fills up a short row in silence.
            or (text.count(sep.encode()) != (width - 1) * count and frame[width - 1].eq("").any())
            or (all("" in cells for cells in columns.values()) and frame.eq("").all(axis=1).any())
            or (self.header and all(self.names[n] in cells for n, cells in columns.items()))
            or (b"#" in text and len(self._lines(first, last)) < count)
        )
        return None if irregular else Block(range(first, last + 1), columns)

    def _cut(self, line: int) -> int:
        """The first line from this one on that ends a row: a quoted cell may span lines."""
        return line + int(next(iter(np.flatnonzero(~self._in_quotes[line : line + 100])), 0))

    def _lines(self, first: int, last: int) -> dict[int, str]:
        """Return the lines by their numbers, and set the comments aside."""
        text = self._content[self._ends[min(first - 1, last)] : self._ends[last]].decode()
        lines = dict(enumerate(text.split("\n")[:-1], first))
        for n in [n for n, line in lines.items() if "#" in line and COMMENT.match(line)]:
            self._comments[n] = lines[n] = COMMENT.sub("", lines[n], 1)
        return {n: line for n, line in lines.items() if n not in self._comments or n == self._told}
