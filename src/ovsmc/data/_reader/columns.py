"""What the names of columns say."""

import re
import unicodedata
from collections.abc import Sequence

from ovsmc._core._errors import DataError
from ovsmc.data._reader.messages import ASK_HEADER, listing, quote

_TIME_NAME = re.compile(
    r"(.*[ _])?date|((fiscal|calendar|water)[ _])?year|date ?time|timestamp|yr"
    r"|datum|fecha|jahr|année|año|ano|anno|år"
)
_TIME_HINT = re.compile(
    r"(?<![a-z])(t|ts|dt|(open|close|unix)?(date|time)+(stamp)?|unix|epoch|period|yr|wk|datum|zeit"
    r"|(year|quarter|month|week|day|hour)+|y+m+d*h*|d*m+d*y+|y+w+|fecha|monat|mois|mes)(?![a-z])"
    r"|日期|时间|日付|年月|дата"
)
ROW_LABEL_NAME = re.compile(r"|unnamed: 0|index|t|time|step|period|day|month|week|row|obs|#")
SERIES_NAME = re.compile(
    r"((.*[ _])?(country|geo|region|city|symbol|ticker|series|variable|indicator|station|site"
    r"|sensor|store|entity)|id)([ _]?(id|name|code))?"
)


def fold(name: str) -> str:
    """Return a name without the differences that the eye passes over."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "")
    return " ".join(name.split()).casefold()


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(fold(name)))


def hints_at_time(name: str) -> bool:
    """Whether the name suggests time, though it might also head a series."""
    return is_time_name(name) or bool(_TIME_HINT.search(fold(name)))


def find(names: Sequence[str] | None, width: int, wanted: Sequence[str], option: str) -> list[int]:
    """Return the positions of the columns asked for. Without a header they are named 1, 2, ..."""
    known = names or [str(n + 1) for n in range(width)]
    positions: list[int] = []
    for name in wanted:
        found = [n for n, other in enumerate(known) if other == name]
        found = found or [n for n, other in enumerate(known) if fold(other) == fold(name)]
        if not found:
            they = "The columns are" if names else "There is no header, so the columns are"
            advice = f"Choose with {option}. Wrong header? {ASK_HEADER}"
            raise DataError(f"No column {quote(name)}. {they} {listing(known)}.\n{advice}")
        if len(found) > 1:
            raise DataError(f"{len(found)} columns are named {quote(name)}. Rename all but one.")
        if found[0] in positions:
            raise DataError(f"Column {quote(name)} is asked for twice in {option}.")
        positions += found
    return positions
