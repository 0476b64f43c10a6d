"""What may be misread without being faulty. Each doubt names the option that settles it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.data._reader import messages as say
from ovsmc.data._reader.cells import Kind
from ovsmc.data._reader.columns import SERIES_NAME, fold, hints_at_time
from ovsmc.data._reader.dates import date_parts
from ovsmc.data._reader.messages import listing, note, quote
from ovsmc.data._reader.table import Block, Table

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 10) for part in range(5)]
_CODES = [code for code in _NINES if code > 99] + [32767, 1e20, 1e30, 9.96921e36, 99.99]
CODES = {*_CODES, *(-code for code in _CODES + _NINES[2:]), -32768, -999.25, -8888, -7777}
_TOTAL = re.compile(
    r"((\w+ )?(sub-?)?tota(ls?|le|al|ux)( \w+)?|sum(me|a)?|(ins)?gesamt|average|mean|итого|всего"
    r"|[合总総小][计計]|합계):?",
    re.IGNORECASE,
)
_DATE_LIKE = re.compile(r"(?<!\d)(19|20)\d\d|\d:\d\d")


def check_header(table: Table) -> None:
    """pandas names its unnamed columns 0, 1, ..., which may pass for a first row."""
    line, columns = table.sample.lines[0], list(table.sample.columns.values())
    label, *labels = columns.pop(0) if table.kinds[0] is Kind.TEXT else [""]
    if table.names or not columns or any(cells[0] != str(n) for n, cells in enumerate(columns)):
        return
    decimals = all("." in cell for cell in columns[0][1:4])
    alike = all(len(each) == len(label) for each in labels[:2]) or date_parts(f"{label} 2000")
    if label and labels and decimals and not (alike or re.search(r"\d", label)):
        fix = f"If it is data, write its 0 as 0.0. {say.ASK_HEADER}"
        raise DataError(f"Line {line} may be the header of unnamed columns.\n{fix}")
    if (label and not re.search(r"\d", label)) or (decimals and len(columns[0]) > 1):
        note(f"Read line {line} as data. If it numbers the columns: {say.ASK_HEADER}")


def label_column(table: Table, others: list[int]) -> list[int]:
    """Return the column, if any, in which a row of totals would say so."""
    found = [n for n in others if table.kinds[n] is Kind.TEXT or n == 0][:1]
    return [n for n in found if 2 * len(find_totals(table.sample.columns[n])) < len(table.body)]


def find_totals(cells: list[str]) -> set[int]:
    words = set(filter(_TOTAL.fullmatch, set(cells)))
    return {row for row, cell in enumerate(cells) if cell in words} if words else set()


def note_sum(values: np.ndarray, line: int) -> None:
    above, last = values[:-1], values[-1]
    if (
        np.count_nonzero(np.nan_to_num(above[:, 0])) > 3
        and np.allclose(np.nansum(above, 0), last, 1e-6, 0)
        and last.all()
    ):
        note(f"Line {line} is the sum of the rows above. If it is a total, start it with '# '.")


def note_codes(values: np.ndarray, lines: Sequence[int] | np.ndarray, name: str) -> None:
    """Tell of a value such as -999 that lies far from all the others."""
    coded = pd.Index(values).isin(CODES)
    rest = values[~coded & ~np.isnan(values)]
    low, high = (rest.min(), rest.max()) if len(rest) else (0, np.inf)
    for code in np.unique(values[coded]):
        if code < 0 <= low or max(low - code, code - high) > (high - low) / 2 + abs(code) / 10:
            place = f"on {say.name_lines(np.asarray(lines)[values == code].tolist())}"
            note(f"Read {code:.12g} in column {quote(name)}, {place}, as data. {say.ASK_MISSING}")


def note_unread_times(table: Table, others: list[int]) -> None:
    for n in others:
        cells, text = table.sample.columns[n], table.kinds[n] is Kind.TEXT
        named = hints_at_time(table.name(n)) and (text or n == 0)
        if table.kinds[n] is not Kind.MISSING and (
            named or (text and all(map(_DATE_LIKE.search, cells[:9])))
        ):
            doubt = f"Cannot read column {quote(table.name(n))} as dates"
            return note(f"{doubt}, so the rows keep their order. {say.ASK_TIME}")
    return None


def series_columns(table: Table, others: list[int]) -> list[int]:
    return [n for n in others if SERIES_NAME.fullmatch(fold(table.name(n)))]


def several(table: Table, values: dict[int, list[str]]) -> str:
    named = [f"{quote(table.name(n))} ({listing(cells, 3)})" for n, cells in values.items()]
    return f"The table seems to hold several series, by {' and '.join(named[:3])}."


def check_one_series(table: Table, others: list[int], lines: np.ndarray, timed: bool) -> None:
    """Refuse rows that cross one label with others, and tell of a name such as Country."""
    named = series_columns(table, others)
    texts = [n for n in others if table.kinds[n] is Kind.TEXT or n in named]
    periods = [n for n in others if hints_at_time(table.name(n))] or sorted({*texts} - {*named})
    cells = table.sample.columns
    keys = [n for n in texts if n not in periods[:1] and not hints_at_time(table.name(n))]
    keys = [n for n in keys if 1 < len(set(cells[n])) < 0.7 * len(cells[n])][:5]
    if keys and periods and not timed:
        blocks = table.blocks([periods[0], *keys])
        frame = pd.concat(
            [pd.DataFrame(block.columns, block.lines, dtype=str) for block in blocks]
        ).loc[lines]
        for key in [*([n] for n in keys), keys]:
            crossed = frame[periods[0]].nunique() * len(frame[key].drop_duplicates())
            if (
                not frame.duplicated([periods[0], *key]).any()
                and len(frame) > 0.7 * crossed
                and crossed > len(frame[periods[0]].unique())
            ):
                found = several(table, {n: list(frame[n].unique()) for n in key})
                raise DataError(f"{found}\n{say.ASK_WHERE} {say.AS_THEY_ARE}")
    if mixed := {n: list(dict.fromkeys(cells[n])) for n in keys if n in named}:
        note(f"{several(table, mixed)} {say.ASK_WHERE}")


def repeated(table: Table, others: list[int], first: Block, second: Block) -> str:
    """Advice on two rows with one time."""
    pairs = {n: [first.columns[n][0], second.columns[n][0]] for n in others}
    keys = series_columns(table, others) + [n for n in others if table.kinds[n] is Kind.TEXT]
    if differing := {n: pairs[n] for n in keys if len(set(pairs[n])) > 1}:
        return f"{several(table, differing)} {say.ASK_WHERE}"
    return f"Keep one row for each date, or name the times with time= (--time). {say.ASK_WHERE}"
