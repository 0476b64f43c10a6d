"""Reading a series from a file as people really save one.

The stages are bytes (`_source`), rows (`_delimited`, `_workbook`), the table among those rows
(`_layout`, `_table`), its row labels (`_labels`) and its numbers (`_numbers`). Each row keeps its
line number throughout, so that a message can name it.
"""

import os
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind, spread
from ovsmc.data._reader.columns import Columns, as_names, find_wanted, only_series, series_name
from ovsmc.data._reader.delimited import read_rows
from ovsmc.data._reader.labels import find_labels, make_index
from ovsmc.data._reader.layout import locate
from ovsmc.data._reader.messages import name_lines, note, quote
from ovsmc.data._reader.numbers import (
    assume_mark,
    check_decimal,
    check_price,
    evident_mark,
    is_missing,
    parse_number,
)
from ovsmc.data._reader.source import ZIP, load
from ovsmc.data._reader.table import Table, note_empty_rows, tabulate
from ovsmc.data._reader.workbook import read_sheet
from ovsmc.data._transforms import subtract_mean, to_log_returns


def read_series(
    path: str | os.PathLike[str],
    columns: Columns = None,
    *,
    log_returns: bool = False,
    demean: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a text table, .gz, .zip or .xlsx file into a float64 DataFrame, oldest row first.

    Dates or years become the index, and missing values NaN. Whatever is passed over, reordered or
    assumed is told in a warning.

    Args:
        path: The file.
        columns: A name or several, in any case; without a header, positions counted from 1.
            Needed when more than one column is numeric.
        log_returns: Return 100 × the difference of logs, which has one row fewer. A missing price
            gives a missing return, and the next return counts from the last known price.
        demean: Subtract each column's mean, after taking returns.
        dayfirst: Whether 01/02/2024 is in February, where the file does not show it.
        decimal: "." or ",", where the file does not show it.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        sheet: The name of a workbook's sheet, where several hold numbers.

    Raises:
        DataError: The file is unreadable, faulty or ambiguous. The message says what to do.
    """
    series = read_raw(
        path,
        columns,
        prices=log_returns,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    if log_returns:
        series = to_log_returns(series)
    return subtract_mean(series)[0] if demean else series


def read_raw(
    path: str | os.PathLike[str],
    columns: Columns = None,
    *,
    prices: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Return the rows in order and untransformed. `prices` checks that they have log returns."""
    check_decimal(decimal)
    wanted = as_names(columns)
    content = load(Path(path).expanduser())
    if content.startswith(ZIP):
        rows, separator = read_sheet(content, sheet, decimal), None
    elif sheet is not None:
        raise DataError(f"{path} is not an .xlsx workbook. Leave out sheet= (--sheet).")
    else:
        rows, separator = read_rows(content, encoding, decimal)
    table = tabulate(*locate(rows, wanted), separator)
    del content, rows

    chosen = find_wanted(table.names, len(table.columns), wanted)
    labels, others = find_labels(table, chosen)
    if not chosen:
        chosen = [only_series(table.names, [n for n in others if table.kinds[n] is Kind.NUMBER])]
    table = _settle_empty_rows(table, labelled=bool(labels))
    index, order = make_index(table, labels, dayfirst, decimal)
    numeric = compress(table.columns, (kind is Kind.NUMBER for kind in table.kinds))
    usual = evident_mark([cell for column in numeric for cell in spread(column)])
    values = []
    for position in chosen:
        cells = table.columns[position]
        mark = decimal or evident_mark(cells) or usual or assume_mark(cells, table.lines, separator)
        values.append(_parse_column(table, position, mark or ".", prices))
    names = [series_name(table.names, n) for n in chosen]
    series = pd.DataFrame(np.column_stack(values), index, names)
    return series if order is None else series.take(order)


def _settle_empty_rows(table: Table, labelled: bool) -> Table:
    """A row of empty cells is a spacer among labelled rows, and otherwise a missing observation."""
    rows = zip(*table.columns, strict=True)
    filled = [not all(map(is_missing, cells)) if labelled else any(cells) for cells in rows]
    empty = [line for line, full in zip(table.lines, filled, strict=True) if not full]
    if not empty or len(table.columns) == 1:
        return table
    if not labelled:
        note_empty_rows(empty)
        return table
    note(f"Passed over {name_lines(empty)}, with neither a date nor a value.")
    columns = [list(compress(column, filled)) for column in table.columns]
    return table._replace(columns=columns, lines=list(compress(table.lines, filled)))


def _parse_column(table: Table, position: int, mark: str, prices: bool) -> np.ndarray:
    cells, name = table.columns[position], series_name(table.names, position)
    parsed = (parse_number(c, mark, line, name) for c, line in zip(cells, table.lines, strict=True))
    values = np.fromiter(parsed, np.float64, len(cells))
    known = np.count_nonzero(~np.isnan(values))
    if not known:
        raise DataError(f"Column {quote(name)} holds only missing values.")
    if percent := next((cell for cell in cells if cell.endswith("%")), None):
        note(f"Column {quote(name)} stays in percent: {quote(percent)} is not divided by 100.")
    if prices:
        row = (values <= 0).argmax()
        check_price(values[row], table.lines[row], name)
        if known < 2:
            raise DataError(f"Column {quote(name)} has one price, and a return needs two.")
    return values
