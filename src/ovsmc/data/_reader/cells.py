"""What a cell holds: nothing, a number, a date or text."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import TypeVar

from ovsmc.data._reader.dates import looks_like_date
from ovsmc.data._reader.numbers import is_missing, looks_like_number

_T = TypeVar("_T")
_NUMERIC_START = re.compile(r"[-+−]?[.,]?\d")


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    TEXT = auto()


def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.MISSING
    if looks_like_number(cell):
        return Kind.NUMBER
    return Kind.DATE if looks_like_date(cell) else Kind.TEXT


def column_kind(cells: Iterable[str]) -> Kind:
    """Judge generously, so that stray text in a column is reported and does not hide the column."""
    counts = Counter(map(kind_of, cells))
    kind = max((Kind.NUMBER, Kind.DATE), key=lambda kind: counts[kind])
    if counts[kind] and 3 * counts[kind] >= counts[Kind.TEXT]:
        return kind
    return Kind.TEXT if counts[Kind.TEXT] else Kind.MISSING


def starts_like_number(cell: str) -> bool:
    """Tell a mistyped value, which must be reported, from a title or a notice."""
    return bool(_NUMERIC_START.match(cell))


def spread(items: Sequence[_T], size: int = 100) -> list[_T]:
    """Return the first items and an even sample of the rest, so that guessing takes fixed time."""
    return [*items[:size], *items[size :: len(items) // size + 1]]
