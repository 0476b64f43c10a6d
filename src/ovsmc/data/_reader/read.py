"""Reading a file: find its `Table`, make a `Description` from a sample, and convert the body."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader import doubts
from ovsmc.data._reader.binary import ParquetTable, read_workbook
from ovsmc.data._reader.cells import evident_mark, spread, to_numbers
from ovsmc.data._reader.columns import fold, hints_at_time
from ovsmc.data._reader.delimited import TextTable
from ovsmc.data._reader.description import Description
from ovsmc.data._reader.labels import PANDAS_INDEX, Labels, counts_rows
from ovsmc.data._reader.messages import ASK_TIME, listing, name_lines, note, quote
from ovsmc.data._reader.options import Names, Options
from ovsmc.data._reader.source import PARQUET, ZIP, load
from ovsmc.data._reader.table import Table
from ovsmc.data._reader.times import Dates, not_a_date, time_order
from ovsmc.data._transforms import subtract_mean, to_log_returns


def read_series(
    path: str | os.PathLike[str],
    columns: Names = None,
    *,
    log_returns: bool = False,
    demean: bool = False,
    time: Names = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    na_values: Names = None,
    where: Mapping[str, object] | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a text table, .gz, .zip, .xlsx or Parquet file as a float64 DataFrame, oldest row first.

    Dates or years become the index, and missing values NaN. Whatever is passed over, reordered or
    assumed is told in a warning. A faulty or ambiguous file raises a `DataError` with advice.

    Args:
        path: The file.
        columns: A name or several, in any case; without a header, positions counted from 1.
        log_returns: Return 100 × the difference of logs, counted from the last known price.
        demean: Subtract each column's mean, after taking returns.
        time: The column of times, several that make one, or [] to take the rows as they stand.
        time_format: The `strptime` format of the times. Several columns are joined by spaces.
        dayfirst: Whether 01/02/2024 is in February, where the file does not show it.
        decimal: "." or ",", where the file does not show it.
        na_values: More marks of a missing value, such as -999.
        where: The rows of a long table to keep, such as {"Country": "Japan"}.
        header_row: The header's line, counted from 1.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        sheet: The name of a workbook's sheet, where several hold numbers.
    """
    options = Options(**locals())
    series = read_content(load(Path(path).expanduser()), options)
    series = to_log_returns(series) if log_returns else series
    return subtract_mean(series)[0] if demean else series


def read_content(content: bytes, options: Options) -> pd.DataFrame:
    """Return the rows in order and untransformed."""
    if content.startswith(ZIP):
        table = read_workbook(content, options)
    elif options.sheet is not None:
        raise DataError("The file is not an .xlsx workbook. Leave out sheet= (--sheet).")
    else:
        table = (ParquetTable if content.startswith(PARQUET) else TextTable)(content, options)
    described = Description(table, options)
    labels, names = described.labels, [table.name(n) for n in described.series]
    sample = spread(labels.of(table.sample)) if labels else []
    dates = Dates(sample, labels and labels.format, options.dayfirst)
    mark, parts, counts = options.decimal or evident_mark(sample) or ".", [], []
    for block, values in map(described.convert, table.blocks(described.positions)):
        parts.append((np.asarray(pd.Index(block.lines), np.int32), values))
        if labels and labels.dated and block.lines:
            dates.add(labels.of(block), block.lines)
        elif labels and block.lines:
            cells = labels.of(block)
            counts.append(to_numbers(cells, mark, block.lines, table.name(labels.positions[0])))
            if (gaps := np.isnan(counts[-1])).any():
                raise not_a_date(cells[gaps.argmax()], block.lines[gaps.argmax()])
    lines, values = map(np.concatenate, zip(*parts, strict=True))
    del parts
    _check_values(described, values)

    index, order = pd.RangeIndex(len(lines)), None
    if labels and not (labels.dated or labels.firm or counts_rows(table, np.concatenate(counts))):
        labels, described.others = None, [0, *described.others]
    if labels:
        name = table.names[labels.positions[0]] if table.names else ""
        if labels.dated:
            index = dates.index(lambda row: (lines[row], labels.of(table.row(lines[row]))[0]))
        else:
            index = _as_index(np.concatenate(counts), name)
        if labels.format and not (labels.firm or hints_at_time(name)):
            note(f"Read {quote(sample[0])} as {index[0]:%d %B %Y}. Wrong? {ASK_TIME}")
        # pandas's own labels say where a row once stood, not when it was observed.
        if labels.dated or not (table.names and fold(name) in PANDAS_INDEX):
            index = index.rename("date" if labels.template.startswith("{}-") else name or None)
            order = _order(described, labels, index, lines)
        table.odd.pop("empty", None)
    if options.time != []:
        doubts.check_one_series(table, described.others, lines, timed=order is not None)
        if order is None:
            doubts.note_unread_times(table, described.others)
            doubts.note_sum(values, lines[-1])
    for column, name in zip(values.T, names, strict=True):
        doubts.note_codes(column, lines, name)
    if table.width == 1 and table.odd["empty"] and not labels:
        values = _settle_blank_lines(table, lines, values)
        index = index[: len(values)]
    table.note_oddities(table.odd)
    series = pd.DataFrame(values, index, names, copy=False)
    return series if order is None else series.take(order)


def _check_values(described: Description, values: np.ndarray) -> None:
    table, options = described.table, described.options
    if not len(values) and options.where:
        seen = listing(list({cell: 0 for n in described.where for cell in table.sample.columns[n]}))
        raise DataError(f"No row has {options.where} of where= (--where). Some rows have {seen}.")
    for n, known in zip(described.series, np.count_nonzero(~np.isnan(values), 0), strict=True):
        name = quote(table.name(n))
        if not known:
            raise DataError(f"Found no column of numbers: {name} holds only missing values.")
        if options.prices and known < 2:
            raise DataError(f"Column {name} has one price, and a return needs two.")


def _as_index(numbers: np.ndarray, name: str) -> pd.Index:
    whole = np.all(numbers % 1 == 0) and np.abs(numbers).max() < 2**63
    index = pd.Index(numbers.astype(np.int64) if whole else numbers)
    if "date" in fold(name) and 10_000 < index.min() <= index.max() < 80_000:
        index = pd.to_datetime(index, unit="D", origin="1899-12-30").round("s")
        note(f"Read {numbers[0]:g} as a spreadsheet's day number: {index[0]:%d %B %Y}.")
    elif hints_at_time(name) and index.min() > 10_000 and fold(name) not in ("t", "time"):
        note(f"Cannot read column {quote(name)} as dates. It is sorted as numbers. {ASK_TIME}")
    return index


def _order(
    described: Description, labels: Labels, index: pd.Index, lines: np.ndarray
) -> np.ndarray:
    if (order := time_order(index, lines)) is not None:
        return order
    table, row = described.table, index.duplicated().argmax()
    first, second = (table.row(lines[n]) for n in ((index == index[row]).argmax(), row))
    if again := [n for n in table.odd["header"] if first.lines[0] < n < second.lines[0]]:
        fault = f"Line {min(again)}: {quote(table.name(0))} heads another table of the same dates."
    else:
        label = quote(labels.of(second)[0])
        fault = f"Line {lines[row]}: {label} repeats the date on line {first.lines[0]}."
    keys = doubts.series_columns(table, described.others)
    if labels.firm or any(first.columns[n] != second.columns[n] for n in keys):
        raise DataError(f"{fault}\n{doubts.repeated(table, described.others, first, second)}")
    newest_first = index.is_monotonic_decreasing and index[0] > index[-1]
    note(f"{fault} All rows were kept, in order of time. {ASK_TIME}")
    return np.arange(len(index))[::-1] if newest_first else index.argsort(kind="stable")


def _settle_blank_lines(table: Table, lines: np.ndarray, values: np.ndarray) -> np.ndarray:
    """In a single column, an empty line is how a spreadsheet saves a missing value."""
    kept = ~np.isin(lines, list(table.odd["empty"]))
    even = kept.sum() > 2 and len(np.unique(np.diff(lines[kept]))) == 1
    if not (even or np.isnan(values[kept]).any()):
        return values
    reason = "the values are evenly spaced" if even else "missing values are marked otherwise"
    note(f"Passed over the empty {name_lines(table.odd.pop('empty'))}, since {reason}.")
    return values[kept]
