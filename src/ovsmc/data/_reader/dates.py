"""The usual spellings of a date, rewritten in ISO 8601 for pandas to check and convert."""

import re

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_NAME = "(?:" + "|".join(_MONTH_NUMBERS) + r")\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?P<second>:\d\d(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
)
_SPELLINGS = [
    re.compile(rf"{_WEEKDAY}{date}(?:(?:t|,? +){_CLOCK})?", re.IGNORECASE | re.ASCII)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)[-/.](?P<other>\d\d?)[-/.]{_YEAR}",
        rf"{_DAY}[-/ ]?(?P<month>{_NAME}),?[-/ ]?{_YEAR}",
        rf"(?P<month>{_NAME})[-/ ]{_DAY},?[-/ ]{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ](?P<month>{_NAME})(?:[-/ ]{_DAY})?",
        rf"(?P<month>{_NAME})[-/ ]{_YEAR}",
        r"(?P<year>\d{4})[-/m](?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
        r"q(?P<quarter>[1-4])[- ](?P<year>\d{4})",
        r"(?P<year>1[6-9]\d\d|2[01]\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    )
]

CLOCK = re.compile(_CLOCK, re.IGNORECASE)
# What must stay in one piece when a line is split at its spaces.
SPACED_DATE = rf"\d\d? {_NAME} \d{{4}}\b|{_NAME} (?:\d\d?,? )?\d{{4}}(?!\S)|\d{{4}} q[1-4]\b"

Parts = dict[str, str]


def date_parts(cell: str) -> Parts | None:
    """Return the named fields of a date. `first` and `other` are day and month in some order."""
    cell = cell.replace("\u202f", " ").replace("\xa0", " ")
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(cell):
            return match.groupdict("")
    return None


def looks_like_date(cell: str) -> bool:
    return date_parts(cell) is not None


def to_iso(parts: Parts, dayfirst: bool) -> str:
    year, month, day = int(parts["year"]), parts.get("month", ""), parts.get("day") or "1"
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # As in POSIX.
    if "first" in parts:
        month, day = parts["first"], parts["other"]
        if dayfirst:
            month, day = day, month
    elif "quarter" in parts:
        month = str(3 * int(parts["quarter"]) - 2)
    elif not month.isdigit():
        month = str(_MONTH_NUMBERS[month.lower().rstrip(".")])
    date = f"{year:04}-{month:0>2}-{day:0>2}"
    if not parts["hour"]:
        return date
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    zone = "Z" if parts["zone"].isalpha() else parts["zone"]
    return f"{date}T{hour:02}:{parts['minute']}{parts['second'].replace(',', '.')}{zone}"
