"""Where the table lies among a file's rows: its title, header, body and closing notice."""

import re
from collections.abc import Sequence
from itertools import zip_longest

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, column_kind, kind_of, spread, starts_like_number
from ovsmc.data._reader.columns import fold
from ovsmc.data._reader.messages import name_lines, note, quote
from ovsmc.data._reader.rows import Row, has_values

_TYPED = (Kind.NUMBER, Kind.DATE)
_PROSE = re.compile(r"[^\W\d]:|©|copyright", re.IGNORECASE)
_FAULTY = re.compile(r"^#|\d[.,]\d")


def locate(rows: list[Row], wanted: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """Return the header and the body, blank rows included. Notes name whatever is left out."""
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise DataError("The file is empty.")
    kinds = _column_kinds(filled)
    start = next((n for n, row in enumerate(filled) if _is_clean(row, kinds)), None)
    if start is None:
        raise DataError(
            f"Found no numbers in the file. Line {filled[-1].line} reads {quote(filled[-1].text)}."
        )
    while start and _is_flawed_data(filled[start - 1], kinds, topmost=start == 1):
        start -= 1
    stop = len(filled)
    while stop > start + 1 and is_notice(filled[stop - 1], kinds, filled[stop - 2].line):
        stop -= 1

    above = filled[:start]
    if kinds[0] is Kind.TEXT and [row.width for row in above[-2:]] == [len(kinds)] * 2:
        above.pop()  # A labelled row with text for its number, and not a second header.
    one_line = stop == start + 1 and all(row.width != len(kinds) for row in above)
    header = choose_header(above, 1 if one_line else len(kinds), wanted)
    # Under the header only a line of units may be passed over; the rest is data.
    while header and filled[start - 1] is not header:
        if start <= len(above) and len(kinds) > 1 and not has_values(filled[start - 1].cells):
            break
        start -= 1
    note_passed_over([row for row in filled[:start] if row is not header], "above")
    note_passed_over(filled[stop:], "below")
    first, last = filled[start].line, filled[stop - 1].line
    if header and filled[start - 1] is header:
        first = header.line + 1
    if header is None and _may_be_numbered_header(filled[start : start + 4]):
        note(f"Read line {first} as data. Delete it if it only numbers the columns.")
    # pandas writes a missing value as "", even at either end, where an empty line never means one.
    quoted = [row.line for row in rows if row.cells == ("",)] if len(kinds) == 1 else []
    if start == 0:
        first = min([first, *quoted])
    if stop == len(filled):
        last = max([last, *quoted])
    return header, [row for row in rows if first <= row.line <= last]


def choose_header(above: Sequence[Row], width: int, wanted: Sequence[str]) -> Row | None:
    """Of the last rows above the data, return the one that best names `width` columns."""

    def merit(row: Row) -> tuple[bool, int, int]:
        names = {fold(cell) for cell in row.cells[:width] if cell}
        return any(fold(name) in names for name in wanted), len(names), row.line

    header = max(above[-4:], key=merit, default=None)
    if width == 1 and header and len(above) > 1 and not merit(header)[0]:
        _refuse_doubtful_header(above[-2], above[-1])
    return header


def _refuse_doubtful_header(upper: Row, lower: Row) -> None:
    """Above a single column, a title and a name look like a name and a faulty first value."""
    if lower.line == upper.line + 1 and (upper.text.isidentifier() or _FAULTY.search(lower.text)):
        raise DataError(
            f"Line {lower.line}: {quote(lower.text)} is not a number. Correct it or, if it is "
            "the header, name it with columns= (--column)."
        )


def note_passed_over(rows: Sequence[Row], where: str) -> None:
    if rows:
        lines = name_lines([row.line for row in rows])
        note(f"Passed over text {where} the data, on {lines}: {quote(rows[0].text)}.")


def is_notice(row: Row, kinds: Sequence[Kind], previous_line: int) -> bool:
    """Whether a row under the data is a remark, and not an observation with a fault in it."""
    found = [kind_of(cell) for cell in row.cells]
    if Kind.TEXT not in found:
        return False
    set_apart = row.line > previous_line + 1
    if starts_like_number(row.cells[0]):
        return False
    if found[0] is Kind.TEXT and kinds[0] in _TYPED and (set_apart or _PROSE.search(row.cells[0])):
        return not row.cells[0].startswith("#")
    if row.width <= len(kinds) and _matches(found, kinds):
        return False
    if row.width > len(kinds) and found[0] is not Kind.TEXT:
        return False
    if len(kinds) == 1:
        return len(row.text.split()) > 2
    # Where rows are labelled by text, any full row could be data.
    return kinds[0] is not Kind.TEXT or set_apart or row.width != len(kinds)


def is_pandas_header(row: Row) -> bool:
    """Whether this is `,0,1,...`, which pandas writes above an index and unnamed columns."""
    return row.cells[0] == "" and row.cells[1:] == tuple(map(str, range(len(row.cells) - 1)))


def _may_be_numbered_header(rows: Sequence[Row]) -> bool:
    numbered = rows[0].cells == tuple(map(str, range(len(rows[0].cells))))
    return numbered and all("." in row.cells[0] for row in rows[1:])


def _column_kinds(rows: Sequence[Row]) -> list[Kind]:
    sample = [row for row in spread(rows) if has_values(row.cells)]
    # Titles and notices may hold numbers too. Rows that open with a value are more surely data.
    surer = [row for row in sample if has_values(row.cells[:1])]
    if 3 * len(surer) >= len(sample):
        sample = surer
    columns = zip_longest(*(row.cells[: row.width] for row in sample), fillvalue="")
    return [column_kind(column) for column in columns]


def _matches(found: Sequence[Kind], kinds: Sequence[Kind]) -> bool:
    return any(kind is seen and kind in _TYPED for kind, seen in zip(kinds, found, strict=False))


def _is_clean(row: Row, kinds: Sequence[Kind]) -> bool:
    found = [kind_of(cell) for cell in row.cells]
    if len(found) == 1 and len(kinds) > 1:
        return False
    if is_pandas_header(row):
        return False
    pairs = zip(kinds, found, strict=False)
    return _matches(found, kinds) and not any(k in _TYPED and f is Kind.TEXT for k, f in pairs)


def _is_flawed_data(row: Row, kinds: Sequence[Kind], topmost: bool) -> bool:
    if all(kind_of(cell) is Kind.MISSING for cell in row.cells):
        return True
    if len(row.cells) < len(kinds) and topmost:
        return False
    cell = next((c for c, kind in zip(row.cells, kinds, strict=False) if kind in _TYPED), "")
    if kind_of(cell) in _TYPED:
        return row.cells[0] != "" or kinds[0] is Kind.MISSING
    # A name such as 10Y may head the file.
    return starts_like_number(cell) and not (topmost and any(map(str.isalpha, cell)))
