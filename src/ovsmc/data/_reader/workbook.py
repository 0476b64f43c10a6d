"""From an .xlsx workbook to rows of text cells, which are then read like any other table."""

import io
import warnings
from datetime import datetime
from typing import Any

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, kind_of
from ovsmc.data._reader.limits import check_table
from ovsmc.data._reader.messages import listing, note, quote
from ovsmc.data._reader.rows import Row

_ASK_SHEET = "Choose with sheet= (--sheet)."


def read_sheet(content: bytes, sheet: str | None, decimal: str | None) -> list[Row]:
    """Return the rows of the named sheet, or of the only one that holds numbers."""
    import openpyxl  # Slow to import, and seldom needed.

    try:
        with warnings.catch_warnings():
            # It warns of styles and extensions, which have no bearing on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return _rows(_choose_sheet(book.worksheets, sheet), decimal or ".")
    except DataError:
        raise
    except Exception as error:  # Damage surfaces as almost any error of the zip and XML layers.
        raise DataError("The workbook is damaged. Save it again, as .xlsx or CSV.") from error


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs store a wrong extent, which would hide rows.
    titles = listing([sheet.title for sheet in sheets])
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == str(name).strip().casefold():
                return sheet
        raise DataError(f"No sheet {quote(str(name))} among {titles}. {_ASK_SHEET}")
    if len(sheets) == 1:
        return sheets[0]
    filled = [sheet for sheet in sheets if _holds_numbers(sheet)]
    if len(filled) != 1:
        raise DataError(f"The workbook has several sheets: {titles}. {_ASK_SHEET}")
    note(f"Read sheet {quote(filled[0].title)}, the only one with numbers.")
    return filled[0]


def _holds_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(values_only=True)
    return any(kind_of(_as_text(value, ".")) is Kind.NUMBER for row in rows for value in row)


def _rows(sheet: Any, decimal: str) -> list[Row]:
    rows, cells = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        check_table(line, cells)
        rows.append(Row(line, tuple(_as_text(value, decimal) for value in values)))
    width = max((row.width for row in rows), default=0)
    check_table(len(rows), len(rows) * width)
    if width == 1:  # An empty row then stands for an empty line of text.
        return [Row(row.line, row.cells[: row.width]) for row in rows]
    # A sheet leaves out the empty cells at the end of a row; they are not a short row.
    return [Row(line, (cells + ("",) * width)[:width]) for line, cells in rows]


def _as_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        text = repr(value)
        # A fourth decimal keeps 1.234 from looking like a thousands separator.
        return (text + "0" if text[-4:-3] == "." else text).replace(".", decimal)
    if isinstance(value, datetime):
        return value.isoformat()
    return "" if value is None else str(value).strip()
