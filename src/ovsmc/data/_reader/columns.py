"""Which columns label the rows, and which hold the series."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from ovsmc._core._errors import DataError
from ovsmc.data._reader.cells import Kind
from ovsmc.data._reader.messages import ASK_COLUMN, listing, quote

Columns = str | int | Iterable[str | int] | None

_TIME_NAME = re.compile(
    r"(.*[ _])?date|((fiscal|calendar|water)[ _])?year|date ?time|timestamp|yr"
    r"|datum|fecha|jahr|année|año|ano|anno|år"
)
_ROW_LABEL_NAME = re.compile(r"|unnamed: 0|index|t|time|step|period|day|month|week|row|obs|#")


def fold(name: str) -> str:
    """Return a name without the differences that the eye passes over."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "")
    return " ".join(name.split()).casefold()


def as_names(columns: Columns) -> list[str]:
    if columns is None:
        return []
    return [str(columns)] if isinstance(columns, str | int) else [str(name) for name in columns]


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(fold(name)))


def find_wanted(names: Sequence[str] | None, width: int, wanted: Sequence[str]) -> list[int]:
    """Return the positions of the columns asked for. Without a header they are named 1, 2, ..."""
    known = names or [str(n + 1) for n in range(width)]
    folded = [fold(name) for name in known]
    positions: list[int] = []
    for name in wanted:
        found = [n for n, other in enumerate(known) if other == name]
        found = found or [n for n, other in enumerate(folded) if other == fold(name)]
        if not found:
            they = "The columns are" if names else "There is no header, so the columns are"
            raise DataError(f"No column {quote(name)}. {they} {listing(known)}. {ASK_COLUMN}")
        if len(found) > 1:
            raise DataError(f"{len(found)} columns are named {quote(name)}. Rename all but one.")
        if found[0] in positions:
            raise DataError(f"Column {quote(name)} is asked for twice in columns= (--column).")
        positions += found
    return positions


def find_time(
    names: Sequence[str] | None, kinds: Sequence[Kind], chosen: Sequence[int]
) -> int | None:
    """Return the column of dates, or else one of numbers that is named like a date or a year."""
    free = [n for n in range(len(kinds)) if n not in chosen]
    dates = [n for n in free if kinds[n] is Kind.DATE]
    named = [n for n in free if names and is_time_name(names[n]) and kinds[n] is Kind.NUMBER]
    return next(iter(dates + named), None)


def may_label_rows(names: Sequence[str] | None, kinds: Sequence[Kind]) -> bool:
    """Whether the first column's name suggests that it only counts the rows."""
    return (
        bool(names and _ROW_LABEL_NAME.fullmatch(fold(names[0])))
        and kinds[0] is Kind.NUMBER
        and Kind.NUMBER in kinds[1:]
    )


def only_series(names: Sequence[str] | None, candidates: Sequence[int]) -> int:
    """Return the one numeric column, when the user has named none."""
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        among = f" among {listing(names)}" if names else ""
        raise DataError(f"Found no column of numbers{among}. {ASK_COLUMN}")
    found = listing([names[n] if names else str(n + 1) for n in candidates])
    message = f"There are several numeric columns: {found}. {ASK_COLUMN}"
    if not names and list(candidates) == [0, 1]:
        message += '\nIf each line is one number with a comma, pass decimal="," (--decimal ,).'
    raise DataError(message)


def series_name(names: Sequence[str] | None, position: int) -> str:
    return (names[position] if names else "") or str(position + 1)
