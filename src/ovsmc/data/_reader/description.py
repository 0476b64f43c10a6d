"""What a table means, by its sample and the user's options, and the conversion that follows."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ovsmc._core._errors import DataError
from ovsmc.data._reader import doubts
from ovsmc.data._reader.cells import Kind, assume_mark, evident_mark, is_missing, spread, to_numbers
from ovsmc.data._reader.columns import find, fold
from ovsmc.data._reader.labels import counts_rows, find_labels
from ovsmc.data._reader.messages import ASK_COLUMN, ASK_MISSING, listing, quote
from ovsmc.data._reader.options import Options
from ovsmc.data._reader.table import Block, Table

_CONTINENTAL = re.compile(r"\d\d?\.\d\d?\.\d\d|datum|fecha|jahr|monat|année|año|anno|år")


class Description:
    """A file and a stream are both read through this, a block of rows at a time."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        doubts.check_header(table)
        named = find(table.names, table.width, list(options.where), "where= (--where)")
        self.where = dict(zip(named, map(_as_key, options.where.values()), strict=True))
        if len((kept := self._select(table.sample)).lines) > 1:
            table.sample = kept
        self.series = find(table.names, table.width, options.columns, "columns= (--column)")
        self.labels = find_labels(table, self.series, options)
        times = self.labels.positions if self.labels else []
        self.others = [n for n in range(table.width) if n not in [*times, *named, *self.series]]
        self.series = self.series or [self._only_series()]
        self.others = [n for n in self.others if n not in self.series]
        self._totals = (
            doubts.label_column(table, self.others) if not times and options.time is None else []
        )
        self.positions = list(dict.fromkeys([*times, *self.series, *named, *self._totals]))

        self._codes, self._words = [], set(options.na_values)
        for word in options.na_values:
            with suppress(ValueError):
                self._codes.append(float(word.replace(",", ".")))
        self._samples = {
            n: self._unmarked(spread(cells)) for n, cells in table.sample.columns.items()
        }
        self._marks = {n: options.decimal or evident_mark(self._samples[n]) for n in self.series}
        numeric = [n for n, kind in enumerate(table.kinds) if kind is Kind.NUMBER]
        numeric = [n for n in numeric if not (self.labels and self.labels.dated and n in times)]
        self.usual_mark = evident_mark(cell for n in numeric for cell in self._samples[n])
        # Beside 31.01.2024, 1.234 may well be a thousand, unless commas separate the cells.
        signs = [text for n in times for text in (fold(table.name(n)), self._samples[n][0])]
        doubt = table.separator != "," and any(map(_CONTINENTAL.match, signs))
        self._likely_mark = "," if table.separator == ";" else None if doubt else "."

    def convert(self, block: Block) -> tuple[Block, np.ndarray]:
        """Return the rows that are observations, and their values."""
        block = self._select(block)
        for n in self._totals:
            block = self._without(block, doubts.find_totals(block.columns[n]), "total")
        if self.labels and (gaps := self._unlabelled(block)):
            block = self._without(block, gaps, "spacer")
        if not block.lines:
            return block, np.empty((0, len(self.series)))
        return block, np.column_stack([self._numbers(block, n) for n in self.series])

    def _select(self, block: Block) -> Block:
        for n, value in self.where.items():
            fitting = {cell for cell in set(block.columns[n]) if _as_key(cell) == value}
            block = block.take(
                [row for row, cell in enumerate(block.columns[n]) if cell in fitting]
            )
        return block

    def _unlabelled(self, block: Block) -> set[int]:
        cells = block.columns[self.positions[0]]
        gaps = [row for row, cell in enumerate(cells) if len(cell) < 5 and is_missing(cell)]
        return {r for r in gaps if all(is_missing(block.columns[n][r]) for n in self.positions)}

    def _without(self, block: Block, rows: set[int], oddity: str) -> Block:
        self.table.odd[oddity].update(block.lines[row] for row in rows)
        return block.take([n for n in range(len(block.lines)) if n not in rows]) if rows else block

    def _unmarked(self, cells: list[str]) -> list[str]:
        return ["" if cell in self._words else cell for cell in cells] if self._words else cells

    def _numbers(self, block: Block, n: int) -> np.ndarray:
        cells, name = self._unmarked(block.columns[n]), self.table.name(n)
        text = "".join(cells)
        if not self._marks[n] and ("." in text or "," in text):
            self._marks[n] = evident_mark(cells)
            if not (self._marks[n] or self.usual_mark):
                self._marks[n] = assume_mark(
                    cells + self._samples[n], block.lines, self._likely_mark
                )
        values = to_numbers(cells, self._marks[n] or self.usual_mark or ".", block.lines, name)
        if "%" in text and not self.table.odd["percent"]:
            self.table.odd["percent"] = {block.lines[["%" in cell for cell in cells].index(True)]}
        if self._codes:
            values[np.isin(values, self._codes)] = np.nan
        if self.options.prices and values[row := int((values <= 0).argmax())] <= 0:
            fault = f"{values[row]:g} in column {quote(name)} is not a positive price"
            advice = f"Leave out log_returns (--log-returns).\n{ASK_MISSING}"
            raise DataError(f"Line {block.lines[row]}: {fault}. {advice}")
        return values

    def _only_series(self) -> int:
        table = self.table
        others = [n for n in self.others if n or not counts_rows(table)]
        found: Sequence[int] = [n for n in others if table.kinds[n] is Kind.NUMBER]
        # A column may begin with many missing values, or with a faulty one.
        found = found or [n for n in others if table.kinds[n] is Kind.MISSING]
        if len(found := found or others * (len(table.body) == 1)) == 1:
            return found[0]
        if not found or table.kinds[found[0]] is not Kind.NUMBER:
            among = f" among {listing(table.names)}" if table.names else ""
            raise DataError(f"Found no column of numbers{among}. {ASK_COLUMN}")
        message = f"There are several numeric columns: {listing([table.name(n) for n in found])}."
        if not table.names and found == [0, 1]:
            message += ' If each line is one number with a comma, pass decimal="," (--decimal ,).'
        raise DataError(f"{message} {ASK_COLUMN}")


def _as_key(cell: str) -> str:
    """A workbook may hold 7 as 7.0, and a day with its midnight."""
    return fold(cell).removesuffix(".0").removesuffix("t00:00:00")
