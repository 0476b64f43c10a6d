"""Reading observations one line at a time, as they arrive on standard input.

The header and the first row of data are the whole sample. Nothing can be reordered afterwards, so a
date that does not advance is an error here, where the file reader would sort.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader import doubts, layout, limits
from ovsmc.data._reader import rows as _rows
from ovsmc.data._reader.cells import Kind, evident_mark, is_missing, kind_of, starts_like_number
from ovsmc.data._reader.columns import is_time_name
from ovsmc.data._reader.description import Description
from ovsmc.data._reader.messages import ASK_WHERE, note, quote
from ovsmc.data._reader.options import Names, Options
from ovsmc.data._reader.rows import COMMENT, EXCEL_HINT, SPACE, SPACES, Row, split
from ovsmc.data._reader.source import declared_encoding, to_utf8
from ovsmc.data._reader.table import Block, Table
from ovsmc.data._reader.times import Dates, clocks_go_back, not_a_date

Observation = tuple[str | None, np.ndarray]
_MAX_TITLE_LINES = 100


class Rewound(DataError):
    """The first date is not after the one that the caller has reached. Its text is that date."""


def read_stream(
    source: Any, columns: Names = None, *, after: str | None = None, **given: Any
) -> Iterator[Observation]:
    """Yield each row's label, as written, and its float64 values as soon as its line arrives."""
    options = Options(columns, **given)
    lines = _lines(source, options)
    if not (table := _read_head(lines, options)):
        return
    # A column that begins with a missing value may well be numeric.
    table.kinds = [Kind.NUMBER if kind is Kind.MISSING else kind for kind in table.kinds]
    described = Description(table, options)
    labels, watch = described.labels, _Watch(described, after)
    if not labels and options.time is None:
        doubts.note_unread_times(table, described.others)
    rows = chain(table.body, (Row(n, split(line, table.separator)) for n, line in lines))
    for row in _data_rows(rows, table, options, labelled=bool(labels)):
        described.usual_mark = described.usual_mark or evident_mark(row.cells)
        block, values = described.convert(table.tidy([row], range(table.width)))
        watch.note_oddities()
        if block.lines:
            watch.check(block, values[0])
            yield labels and labels.of(block)[0], values[0]


def _lines(source: Any, options: Options) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that are not comments, and never hold an endless one whole."""
    if readline := getattr(source, "readline", None):
        source = iter(lambda: readline(limits.MAX_LINE_LENGTH + 3) or None, None)
    number = 0
    for piece in source:
        limits.check_line_length(len(piece) - 2, number + 1)
        piece = piece.encode() if isinstance(piece, str) else piece
        if not number and declared_encoding(piece) not in (None, "utf-8"):
            raise DataError("UTF-16 cannot be read line by line. Name the file, or send UTF-8.")
        for line in to_utf8(piece, options.encoding).decode().split("\n")[:-1]:
            number, comment = number + 1, COMMENT.match(line)
            if number == options.header_row or (not comment and number > (options.header_row or 0)):
                yield number, line[comment.end() :] if comment else line


def _read_head(lines: Iterator[tuple[int, str]], options: Options) -> Table | None:
    """Return the table up to its first value."""
    above: dict[int, str] = {}
    blank, hint, previous = list[Row](), None, list[str]()
    for number, line in lines:
        if number == 1 and (hint := EXCEL_HINT.fullmatch(line)):
            continue
        if not line.strip(" \t,;"):
            blank += [Row(number, ())] if above else []
            limits.check_table(len(blank))
            continue
        separator = hint[1] if hint else _rows.find_separator([*previous, line], options.decimal)
        (row,) = layout.mask([Row(number, split(line, separator))], options)
        if number != options.header_row and _opens_data(row, separator, previous):
            titles = [Row(n, split(text, separator)) for n, text in above.items()]
            header = layout.choose_header(
                titles[: options.header_row and 1], len(row.cells), options.columns
            )
            wide = row.width > 1 or kind_of(row.cells[0]) is Kind.DATE
            width = max(row.width, min(len(row.cells), 2)) if wide else 1
            table = Table(header, [*blank, row], separator, width)
            table.note_passed_over(titles)
            return table
        above[number], previous, blank = line, [line], []
        if len(above) > _MAX_TITLE_LINES:
            break
    if len(above) > 1:
        raise DataError(f"Found no numbers. Line {max(above)} reads {quote(previous[0])}.")
    return None


def _opens_data(row: Row, separator: str | None, previous: list[str]) -> bool:
    kinds = [kind_of(cell) for cell in row.cells]
    if layout.is_pandas_header(row) if len(kinds) > 1 else _rows.RULE.fullmatch(row.text):
        return False
    if Kind.TEXT not in kinds or kinds[0] is Kind.DATE:
        return True
    if separator in (SPACE, SPACES):
        # Split at its spaces, a title such as "Rates since 1999" would pass for a row.
        return (
            any(len(split(line, separator)) == len(kinds) for line in previous)
            and Kind.NUMBER in kinds
        )
    if kinds[0] is Kind.NUMBER or (previous and starts_like_number(row.cells[0])):
        return True
    return Kind.NUMBER in kinds and not is_time_name(row.cells[0])


def _data_rows(
    rows: Iterator[Row], table: Table, options: Options, labelled: bool
) -> Iterator[Row]:
    """Hold back empty lines and remarks, which are harmless only if no data follow them."""
    notice, empty, previous, marked = list[Row](), 0, 0, False
    for row in rows:
        (row,) = layout.mask([row], options)
        if not any(row.cells) and (labelled or len(row.cells) < table.width):
            empty += table.width == 1 and not marked
        elif previous and not table.repeats(row) and layout.is_notice(row, table.kinds, previous):
            notice = notice or [row]
        elif notice:
            fault = f"Line {notice[0].line}: {quote(notice[0].text)} is not a row of data"
            raise DataError(f"{fault}. Correct it, or start it with '# '.")
        else:
            yield from (Row(line, ()) for line in range(row.line - empty, row.line))
            yield row
            empty, previous, marked = 0, row.line, marked or is_missing(row.cells[0])
    table.note_passed_over(notice)


class _Watch:
    """The checks that need a row's past. Each note is given once."""

    def __init__(self, described: Description, after: str | None) -> None:
        self._described, self._table, labels = described, described.table, described.labels
        self._dates = Dates([], labels and labels.format, described.options.dayfirst)
        self._latest: dict[bool, Any] = dict.fromkeys(self._dates.readings)
        if after and labels and labels.dated:  # A file's run leaves its date in ISO form.
            plain = Dates([], None, None).moment
            self._latest = {
                k: self._dates.moment(after, k) or plain(after, k) for k in self._latest
            }
        self._keys = doubts.series_columns(self._table, described.others)
        self._last: Block | None = None
        self._said, self._range = set[object](), np.full((2, len(described.series)), np.nan)

    def note_oddities(self) -> None:
        new = {kind: lines for kind, lines in self._table.odd.items() if lines and self._once(kind)}
        self._table.odd.clear()
        self._table.note_oddities(new)

    def check(self, block: Block, values: np.ndarray) -> None:
        labels, last, line = self._described.labels, self._last, block.lines[0]
        if labels and (labels.firm or labels.dated):
            self._advance(labels.of(block)[0], block, labels.dated, labels.firm)
        for n in self._keys:
            if last and block.columns[n] != last.columns[n] and self._once(n):
                found = doubts.several(self._table, {n: last.columns[n] + block.columns[n]})
                note(f"{found} {ASK_WHERE}")
        for k, value in enumerate(values.tolist()):
            if value not in doubts.CODES:
                self._range[:, k] = min(value, self._range[0, k]), max(value, self._range[1, k])
            elif self._once((k, value)):
                name = self._table.name(self._described.series[k])
                doubts.note_codes(np.append(self._range[:, k], value), [line] * 3, name)
        self._last = block

    def _once(self, subject: object) -> bool:
        new = subject not in self._said
        self._said.add(subject)
        return new

    def _advance(self, label: str, block: Block, dated: bool, firm: bool) -> None:
        """Check that time advances under at least one order of day and month."""
        times: dict[bool, Any] = {}
        for order in self._latest:
            with suppress(ValueError):
                times[order] = (
                    self._dates.moment(label, order) if dated else float(label.replace(",", "."))
                )
        if not (times := {order: time for order, time in times.items() if time is not None}):
            raise not_a_date(label, block.lines[0])
        self._latest = {
            k: time for k, time in times.items() if self._follows(self._latest[k], time, firm, k)
        }
        if not (self._latest or self._last):
            raise Rewound(label)
        if self._last and not self._latest:
            advice = doubts.repeated(self._table, self._described.others, self._last, block)
            fault = f"Line {block.lines[0]}: {quote(label)} is not later than the row before"
            raise DataError(f"{fault}. Send the oldest row first.\n{advice}")

    def _follows(self, before: Any, time: Any, firm: bool, order: bool) -> bool:
        old, new = (t.timestamp() if isinstance(t, pd.Timestamp) else t for t in (before, time))
        if old is None or new > old or (new == old and not firm):
            return True
        return clocks_go_back(before, time) and self._once((time.date(), order))
