"""Reading observations one line at a time, as they arrive on standard input.

The header and the first row of data fix the layout. Nothing can be reordered afterwards, so a date
that does not advance is an error here, where the file reader would sort.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from ovsmc._core._errors import DataError
from ovsmc.data._reader import limits as _limits
from ovsmc.data._reader.cells import Kind, kind_of, starts_like_number
from ovsmc.data._reader.columns import Columns, as_names, is_time_name
from ovsmc.data._reader.layout import is_notice, is_pandas_header, note_passed_over
from ovsmc.data._reader.messages import quote
from ovsmc.data._reader.numbers import check_decimal, is_missing
from ovsmc.data._reader.rows import SPACE, SPACES, Row, comment_text, hinted_separator, split
from ovsmc.data._reader.separator import find_separator
from ovsmc.data._reader.stream_parser import Clock, Observation, RowParser
from ovsmc.data._reader.table import note_empty_rows
from ovsmc.data._reader.text import declared_encoding, decode, note_code_page, split_lines

_Line = tuple[int, str]

_MAX_TITLE_LINES = 100


def read_stream(
    source: Iterable[bytes] | Iterable[str],
    columns: Columns = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Iterator[Observation]:
    """Yield each row's label, as written, and its float64 values as soon as its line arrives.

    Pass the file object itself if there is one: a line past the limit is then never held whole.
    """
    check_decimal(decimal)
    wanted = as_names(columns)
    lines = _lines(source, encoding)
    above, opening, separator = _read_head(lines, decimal)
    if not opening:
        return
    parser = RowParser(above, opening[-1], separator, wanted, decimal)
    clock = Clock(dayfirst)
    rows = chain(opening, (Row(number, split(line, separator)) for number, line in lines))
    for row in _data_rows(rows, parser.kinds, labelled=parser.label is not None):
        label, values = parser.parse(row)
        if label is not None and parser.timed:
            clock.advance(label, row.line)
        yield label, values


def _lines(source: Iterable[bytes] | Iterable[str], encoding: str | None) -> Iterator[_Line]:
    """Yield the numbered lines that are not comments."""
    pieces: Iterable[bytes | str] = source
    if readline := getattr(source, "readline", None):
        pieces = iter(lambda: readline(_limits.MAX_LINE_LENGTH + 3) or None, None)
    number, noted = 0, False
    for piece in pieces:
        _limits.check_line_length(len(piece) - 2, number + 1)
        if isinstance(piece, bytes):
            if not number and declared_encoding(piece) not in (None, "utf-8"):
                raise DataError("UTF-16 cannot be read line by line. Name the file, or send UTF-8.")
            piece, assumed = decode(piece, encoding)
            if assumed and not noted:
                note_code_page()
                noted = True
        for line in split_lines(piece, number + 1):
            number += 1
            if comment_text(line) is None:
                yield number, line


def _read_head(
    lines: Iterator[_Line], decimal: str | None
) -> tuple[list[Row], list[Row], str | None]:
    """Return the rows above the data, those up to its first value, and the separator."""
    above: list[_Line] = []
    blank: list[Row] = []
    hint = None
    for number, line in lines:
        if number == 1 and (hint := hinted_separator(line)):
            continue
        if not line.strip(" \t,;"):
            if above:
                blank.append(Row(number, ()))
                _limits.check_table(len(blank))
            continue
        separator = hint or find_separator([text for _, text in above[-1:]] + [line], decimal)
        row = Row(number, split(line, separator))
        if _opens_data(row, separator, above[-1][1] if above else None):
            return [Row(n, split(text, separator)) for n, text in above], [*blank, row], separator
        above.append((number, line))
        blank.clear()
        if len(above) > _MAX_TITLE_LINES:
            break
    if len(above) > 1:
        raise DataError(f"Found no numbers. Line {above[-1][0]} reads {quote(above[-1][1])}.")
    return [], [], None


def _opens_data(row: Row, separator: str | None, previous: str | None) -> bool:
    kinds = [kind_of(cell) for cell in row.cells]
    if len(kinds) > 1 and is_pandas_header(row):
        return False
    if Kind.TEXT not in kinds or kinds[0] is Kind.DATE:
        return True
    if separator in (SPACE, SPACES):
        # Split at its spaces, a title such as "Rates since 1999" would pass for a row.
        headed = previous is not None and len(split(previous, separator)) == len(kinds)
        return headed and Kind.NUMBER in kinds
    if kinds[0] is Kind.NUMBER or (previous is not None and starts_like_number(row.cells[0])):
        return True
    return Kind.NUMBER in kinds and not is_time_name(row.cells[0])


def _data_rows(rows: Iterator[Row], kinds: Sequence[Kind], labelled: bool) -> Iterator[Row]:
    """Hold back empty lines and remarks, which are harmless only if no data follow them."""
    notice: Row | None = None
    empty, previous = 0, 0
    noted = marked = False
    for row in rows:
        if not any(row.cells) and (labelled or len(row.cells) < len(kinds)):
            empty += len(kinds) == 1 and not marked
        elif previous and is_notice(row, kinds, previous):
            notice = notice or row
        elif notice:
            raise DataError(
                f"Line {notice.line}: {quote(notice.text)} is not a row of data. "
                "Correct it, or start it with '# '."
            )
        else:
            if empty and not noted:
                note_empty_rows([row.line - empty])
                noted = True
            yield from (Row(line, ("",)) for line in range(row.line - empty, row.line))
            yield row
            empty, previous = 0, row.line
            marked |= is_missing(row.cells[0])
    note_passed_over([notice] if notice else [], "below")
