"""Where the table lies among a file's rows: its title, header, body and closing notice."""

import re
from collections.abc import Sequence
from itertools import zip_longest

from ovsmc._core._errors import DataError
from ovsmc.data._reader import cells
from ovsmc.data._reader.cells import TYPED, Kind, fold, has_values, kind_of, starts_like_number
from ovsmc.data._reader.messages import ASK_HEADER, quote
from ovsmc.data._reader.options import Options
from ovsmc.data._reader.rows import RULE, Row

_PROSE, _FAULTY = re.compile(r"(?i)[^\W\d]:|©|copyright"), re.compile(r"^#|\d[.,]\d")


def locate(rows: list[Row], options: Options) -> tuple[Row | None, list[Row]]:
    """Return the header and the body, blank rows included."""
    header, rows = None, mask(rows, options)
    filled = [row for row in rows if any(row.cells)]
    if told := options.header_row:
        filled = [row for row in filled if row.line >= told]
        if len(filled) < 2 or filled[0].line != told:
            raise DataError(f"Line {told} is not a header with data under it. {ASK_HEADER}")
        header = filled.pop(0)
    kinds = _column_kinds(filled)
    if (start := next((n for n, r in enumerate(filled) if _is_clean(r, kinds)), -1)) < 0:
        seen = f"Line {filled[-1].line} reads {quote(filled[-1].text)}" if filled else "It is empty"
        raise DataError(f"Found no numbers in the file. {seen}.")
    while start and _is_flawed_data(filled[start - 1], kinds, topmost=start == 1):
        start -= 1
    stop = len(filled)
    for n in range(stop - 1, start, -1):
        row, previous = filled[n], filled[n - 1].line
        prose = len(kinds) > 1 and kinds[0] in TYPED and kind_of(row.cells[0]) is Kind.TEXT
        # What is set apart from the data may go on for several lines, with numbers in them.
        if is_notice(row, kinds, previous) and (stop == n + 1 or row.line > previous + 1):
            stop = n
        elif not prose or starts_like_number(row.cells[0]):
            break
    if header:
        start = start if len(kinds) > 1 and kinds[0] in TYPED else 0
    else:
        above = filled[:start]
        if kinds[0] is Kind.TEXT and [row.width for row in above[-2:]] == [len(kinds)] * 2:
            above.pop()  # A labelled row with text for its number, and not a second header.
        one_line = stop == start + 1 and all(row.width != len(kinds) for row in above)
        header = choose_header(above, 1 if one_line else len(kinds), options.columns)
        # Under the header only a line of units may be passed over; the rest is data.
        while header and filled[start - 1] is not header:
            if start <= len(above) and len(kinds) > 1 and not has_values(filled[start - 1].cells):
                break
            start -= 1
    adjoins = not start or filled[start - 1] is header
    first = header.line + 1 if header and adjoins else filled[start].line
    # pandas writes a missing value as "", even at either end, where an empty line never means one.
    quoted = [row.line for row in rows if row.cells == ("",)] if len(kinds) == 1 else []
    first = first if start or header else min([first, *quoted])
    last = max([filled[stop - 1].line, *quoted * (stop == len(filled))])
    return _stand_up(header, [row for row in rows if first <= row.line <= last])


def choose_header(above: Sequence[Row], width: int, wanted: Sequence[str]) -> Row | None:
    """Of the last rows above the data, return the one that best names `width` columns."""

    def merit(row: Row) -> tuple[bool, int, int]:
        names = {fold(cell) for cell in row.cells[:width] if cell}
        return any(fold(name) in names for name in wanted), len(names), row.line

    header = max(above[-4:], key=merit, default=None)
    if width == 1 and header and len(above) > 1 and not merit(header)[0]:
        # Above a single column, a title and a name look like a name and a faulty first value.
        upper, row = above[-2:]
        if row.line == upper.line + 1 and (upper.text.isidentifier() or _FAULTY.search(row.text)):
            fault = f"Line {row.line}: {quote(row.text)} is not a number"
            raise DataError(f"{fault}. Correct it, unless it is the header.\n{ASK_HEADER}")
    return header


def is_notice(row: Row, kinds: Sequence[Kind], previous_line: int) -> bool:
    """Whether a row under the data is a remark, and not an observation with a fault in it."""
    if starts_like_number(row.cells[0]) or Kind.TEXT not in (found := [*map(kind_of, row.cells)]):
        return row.width == 1 < len(kinds) and bool(RULE.fullmatch(row.text))
    set_apart = row.line > previous_line + 1
    if found[0] is Kind.TEXT and kinds[0] in TYPED and (set_apart or _PROSE.search(row.cells[0])):
        return not row.cells[0].startswith("#")
    if _matches(found, kinds) if row.width <= len(kinds) else found[0] is not Kind.TEXT:
        return False
    if len(kinds) == 1:
        return len(row.text.split()) > 2
    # Where rows are labelled by text, any full row could be data.
    return kinds[0] is not Kind.TEXT or set_apart or row.width != len(kinds)


def is_numbered(row: Row) -> bool:
    """Whether this is `,0,1,...`, which pandas writes above an index and unnamed columns."""
    return row.cells[0] == "" and row.cells[1:] == tuple(map(str, range(len(row.cells) - 1)))


def _column_kinds(rows: Sequence[Row]) -> list[Kind]:
    sample = [row for row in cells.spread(rows) if has_values(row.cells)]
    # Titles and notices may hold numbers too. Rows that open with a value are more surely data.
    surer = [row for row in sample if has_values(row.cells[:1])]
    sample = surer if 3 * len(surer) >= len(sample) else sample
    columns = zip_longest(*(row.cells[: row.width] for row in sample), fillvalue="")
    return [cells.column_kind(column) for column in columns]


def _matches(found: Sequence[Kind], kinds: Sequence[Kind]) -> bool:
    return any(kind is seen and kind in TYPED for kind, seen in zip(kinds, found, strict=False))


def _is_clean(row: Row, kinds: Sequence[Kind]) -> bool:
    found = [kind_of(cell) for cell in row.cells]
    text = any(k in TYPED and f is Kind.TEXT for k, f in zip(kinds, found, strict=False))
    return _matches(found, kinds) and not (text or len(found) == 1 < len(kinds) or is_numbered(row))


def _is_flawed_data(row: Row, kinds: Sequence[Kind], topmost: bool) -> bool:
    if all(kind_of(cell) is Kind.MISSING for cell in row.cells):
        return not (RULE.fullmatch(row.cells[0]) if kinds[1:] else topmost and row.text == "ND")
    if len(row.cells) < len(kinds) and topmost:
        return False
    cell = next((c for c, kind in zip(row.cells, kinds, strict=False) if kind in TYPED), "")
    if kind_of(cell) in TYPED:
        return row.cells[0] != "" or kinds[0] is Kind.MISSING
    # A name such as 10Y may head the file.
    return bool(starts_like_number(cell)) and not (topmost and any(map(str.isalpha, cell)))


def _stand_up(header: Row | None, body: list[Row]) -> tuple[Row | None, list[Row]]:
    """Turn a series written on one line into a column."""
    row, *others = (row for row in body if any(row.cells))
    values, opening = row.cells[: row.width], kind_of(row.cells[0])
    if others or (header and header.width != 1) or len(values) == 1 or opening is Kind.DATE:
        return header, body
    if header is None and opening is Kind.TEXT and values[0][0].isalpha():
        header, values = Row(row.line, values[:1]), values[1:]
    return header, [Row(row.line, (cell,)) for cell in values]


def mask(rows: list[Row], options: Options) -> list[Row]:
    """Write NA for the user's own words for it, which would otherwise pass for text."""
    words = {m for m in options.na_values if kind_of(m) is not Kind.NUMBER} - {"", *options.columns}
    return [Row(n, tuple("NA" if cell in words else cell for cell in row)) for n, row in rows]
