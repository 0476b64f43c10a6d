"""What the user says of a file. `read_series` explains each option."""

from collections.abc import Iterable
from typing import Any

from ovsmc._core._errors import DataError, check_count
from ovsmc.data._reader.messages import ASK_DECIMAL

Names = str | float | Iterable[str | float] | None


class Options:
    def __init__(self, columns: Names = None, **given: Any) -> None:
        self.columns, self.na_values = _as_list(columns), _as_list(given.get("na_values"))
        time, where, row = given.get("time"), given.get("where") or {}, given.get("header_row")
        self.time = None if time is None else list(filter(None, _as_list(time)))
        if not hasattr(where, "items"):
            raise DataError(f'where= takes a dict such as {{"Country": "Japan"}}, not {where!r}.')
        self.where = {str(name): str(value) for name, value in where.items()}
        self.header_row = None if row is None else check_count("header_row", row)
        self.time_format, self.dayfirst = given.get("time_format"), given.get("dayfirst")
        self.decimal, self.encoding = given.get("decimal"), given.get("encoding")
        self.sheet, self.prices = given.get("sheet"), given.get("log_returns", False)
        if self.decimal not in (None, ".", ","):
            raise DataError(f"{self.decimal!r} is not a decimal mark. {ASK_DECIMAL}")


def _as_list(names: Any) -> list[str]:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [] if names is None else [str(name) for name in (names if several else [names])]
