"""Workbooks and Parquet files as tables of text cells, which are then read like any other."""

import io
import warnings
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import FORMULA, Kind, kind_of, spread
from ovsmc.data._reader.layout import locate, mask
from ovsmc.data._reader.limits import check_table
from ovsmc.data._reader.messages import listing, note, quote
from ovsmc.data._reader.options import Options
from ovsmc.data._reader.rows import Row
from ovsmc.data._reader.table import Block, Table

_ASK_SHEET = "Choose with sheet= (--sheet)."


def read_workbook(content: bytes, options: Options) -> Table:
    """Return the named sheet, or the only one that holds numbers."""
    from openpyxl import load_workbook  # Slow to import, and seldom needed.

    try:
        with warnings.catch_warnings():
            # It warns of styles and extensions, which have no bearing on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            books = [load_workbook(io.BytesIO(content), True, data_only=d) for d in (True, False)]
            for sheet in (*books[0].worksheets, *books[1].worksheets):
                sheet.reset_dimensions()  # Some programs store a wrong extent, which hides rows.
            sheet = _choose_sheet(books[0].worksheets, options.sheet)
            rows = _rows(sheet, books[1][sheet.title], options.decimal or ".")
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as almost any error of the zip and XML layers.
        raise DataError("The workbook is damaged. Save it again, as .xlsx or CSV.") from error
    rows = mask(rows[(options.header_row or 1) - 1 :], options)
    table = Table(*locate(rows, options), None)
    table.note_passed_over(rows)
    return table


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    titles = listing([sheet.title for sheet in sheets])
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == str(name).strip().casefold():
                return sheet
        raise DataError(f"No sheet {quote(str(name))} among {titles}. {_ASK_SHEET}")
    if len(sheets) == 1:
        return sheets[0]
    kinds = ((kind_of(_as_text(v, ".")) for row in each.values for v in row) for each in sheets)
    filled = [sheet for sheet, found in zip(sheets, kinds, strict=True) if Kind.NUMBER in found]
    if len(filled) != 1:
        raise DataError(f"The workbook has several sheets: {titles}. {_ASK_SHEET}")
    note(f"Read sheet {quote(filled[0].title)}, the only one with numbers.")
    return filled[0]


def _rows(sheet: Any, formulas: Any, decimal: str) -> list[Row]:
    rows, count, written = [], 0, enumerate(formulas.values, 1)
    for line, cells in enumerate(sheet.iter_rows(), 1):
        check_table(line, count := count + len(cells))
        texts = [_as_text(cell.value, decimal) for cell in cells]
        # A formula that gave empty text has another type than one that was never computed.
        if void := [
            n for n, cell in enumerate(cells) if cell.value is None and cell.data_type == "n"
        ]:
            sources = next(row for number, row in written if number == line)
            texts = [FORMULA if n in void and sources[n] else text for n, text in enumerate(texts)]
        rows.append(Row(line, tuple(texts)))
    width = max((row.width for row in rows), default=0)
    check_table(len(rows), len(rows) * width)
    if width == 1:  # An empty row then stands for an empty line of text.
        return [Row(row.line, row.cells[: row.width]) for row in rows]
    # A sheet leaves out the empty cells at the end of a row; they are not a short row.
    return [Row(line, (cells + ("",) * width)[:width]) for line, cells in rows]


def _as_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        text = repr(float(value))
        # A fourth decimal keeps 1.234 from looking like a thousands separator.
        return (text + "0" if text[-4:-3] == "." else text).replace(".", decimal)
    if isinstance(value, datetime):
        return value.isoformat()
    return "" if value is None else str(value).strip()


class ParquetTable(Table):
    """Its lines are counted as in a CSV file, so the first row is line 2."""

    def __init__(self, content: bytes, options: Options) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise DataError("Parquet needs pyarrow: pip install 'ovsmc[parquet]'.") from None
        try:
            file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
            check_table(file.metadata.num_rows, file.metadata.num_rows * file.metadata.num_columns)
            frame = file.read(use_pandas_metadata=True).to_pandas()
        except (OSError, pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError) as error:
            raise DataError("The Parquet file is damaged, cut short or encrypted.") from error
        if frame.empty:
            raise DataError("The file is empty.")
        if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
            names = [name or "" for name in frame.index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
        self._frame, self._decimal = frame, options.decimal or "."
        lines, columns = self._block(spread(range(2, len(frame) + 2)), range(frame.shape[1]))
        rows = mask(list(map(Row, lines, zip(*columns.values(), strict=True))), options)
        super().__init__(Row(1, tuple(map(str, frame.columns))), rows, None)

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        lines = range(2, len(self._frame) + 2)
        return (self._block(lines[n : n + 2**15], positions) for n in range(0, len(lines), 2**15))

    def _block(self, lines: Sequence[int], positions: Sequence[int]) -> Block:
        frame, columns = self._frame.iloc[pd.Index(lines) - 2], {}
        for n in positions:
            cells = frame.iloc[:, n]
            cells = cells.dt.start_time if isinstance(cells.dtype, pd.PeriodDtype) else cells
            values = cells.astype(str) if cells.dtype.kind == "M" else cells.astype(object)
            columns[n] = [
                _as_text(v, self._decimal) for v in values.where(cells.notna(), "NA").tolist()
            ]
        return Block(lines, columns)
