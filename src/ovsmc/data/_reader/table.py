"""From a header and a body to named columns of equal length."""

from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, column_kind, kind_of, spread
from ovsmc.data._reader.columns import is_time_name
from ovsmc.data._reader.layout import note_passed_over
from ovsmc.data._reader.limits import check_table
from ovsmc.data._reader.messages import name_lines, note, quote
from ovsmc.data._reader.numbers import is_missing
from ovsmc.data._reader.rows import SPACE, SPACES, Row


class Table(NamedTuple):
    names: list[str] | None
    kinds: list[Kind]
    columns: list[list[str]]
    lines: list[int]


def tabulate(header: Row | None, body: list[Row], separator: str | None) -> Table:
    """Return the body by columns. Rows of empty cells stay, since they may be missing values."""
    filled = [row for row in body if any(row.cells)]
    if len(filled) == 1 and (header is None or header.width == 1):
        header, body = _stand_up(header, filled[0])
        filled = body
    # Going by the typical row makes the odd one out the one that is reported.
    sample = spread(filled)
    if header and separator == SPACE and header.width > max(row.width for row in sample):
        note_passed_over([header], "above")  # Words of a title, and not names.
        header = None
    names = header_names(header, sample[0], median_low(row.width for row in sample))
    typical = median_low(len(row.cells) for row in sample)
    width = len(names) if names else min(typical, max(row.width for row in filled))
    if short := [row.line for row in filled if not fits(row, width, separator)]:
        note(f"Cells absent from the end of {name_lines(short)} count as missing.")
    check_table(len(body), len(body) * width)
    if width > 1:
        body = [row for row in body if len(row.cells) > 1 or any(row.cells)]
    else:
        body = _settle_blank_lines(body)
    columns = [[row.cells[n] if n < len(row.cells) else "" for row in body] for n in range(width)]
    kinds = [column_kind(spread([c for c in column if not is_missing(c)])) for column in columns]
    return Table(names, kinds, columns, [row.line for row in body])


def header_names(header: Row | None, first: Row, width: int) -> list[str] | None:
    """Return the columns' names, or None if the row above the data is only a title."""
    if header is None:
        return None
    names = list(header.cells[: max(header.width, width)])
    labelled = kind_of(first.cells[0]) is Kind.DATE or first.cells[0] in ("0", "1")
    if len(names) == width - 1 and labelled and not is_time_name(names[0]):
        return ["", *names]  # R, and pandas when it prints, give the row labels no heading.
    if header.width == 1 and width > 1 and not is_time_name(names[0]):
        note_passed_over([header], "above")
        return None
    return names


def fits(row: Row, width: int, separator: str | None) -> bool:
    """Whether a row has all its cells. Raise if its cells cannot be assigned to columns."""
    if len(row.cells) == width:
        return True
    count = f"Line {row.line} has {row.width} cell(s), not {width}: {quote(row.text)}."
    if row.width > width:
        raise DataError(f"{count} Put quotes around any value that holds the separator.")
    if len(row.cells) > width:
        return True
    # Spaces leave no trace of an empty cell, so it could be any but the date.
    only_date = len(row.cells) == 1 and kind_of(row.cells[0]) is Kind.DATE
    if separator in (SPACE, SPACES) and not only_date:
        raise DataError(f"{count} Write NA for a missing value.")
    return False


def _stand_up(header: Row | None, row: Row) -> tuple[Row | None, list[Row]]:
    """Turn a series written on one line into a column."""
    cells = row.cells[: row.width]
    if len(cells) == 1 or kind_of(cells[0]) is Kind.DATE:
        return header, [row]
    if header is None and kind_of(cells[0]) is Kind.TEXT and cells[0][0].isalpha():
        header, cells = Row(row.line, cells[:1]), cells[1:]
    return header, [Row(row.line, (cell,)) for cell in cells]


def _settle_blank_lines(body: list[Row]) -> list[Row]:
    """In a single column, an empty line is how a spreadsheet saves a missing value."""
    blank = [row.line for row in body if not row.cells]
    if not blank:
        return body
    kept = [row for row in body if row.cells]
    gaps = {below.line - above.line for above, below in pairwise(kept)}
    if len(kept) > 2 and len(gaps) == 1:
        reason = "the values are evenly spaced"
    elif any(is_missing(row.cells[0]) for row in kept):
        reason = "missing values are marked otherwise"
    else:
        note_empty_rows(blank)
        return body
    note(f"Passed over the empty {name_lines(blank)}, since {reason}.")
    return kept


def note_empty_rows(lines: list[int]) -> None:
    note(f"Read the empty {name_lines(lines)} as missing. Delete a line that is only a spacer.")
