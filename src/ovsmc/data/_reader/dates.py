"""The usual spellings of a date."""

import re
from datetime import date

import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_OFFSETS = (
    "Z+00 UTC+00 GMT+00 WET+00 WEST+01 BST+01 CET+01 MEZ+01 CEST+02 MESZ+02 EET+02 EEST+03 MSK+03 "
    "HKT+08 SGT+08 AWST+08 JST+09 KST+09 AEST+10 AEDT+11 NZST+12 NZDT+13 EDT-04 EST-05 CDT-05 "
    "CST-06 MDT-06 MST-07 PDT-07 PST-08 AKDT-08 AKST-09 HST-10"
)
ZONES = {"": ""} | {zone[:-3]: zone[-3:] for zone in _OFFSETS.split()}
_NAME = "(?:" + "|".join(_MONTH_NUMBERS) + r")\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?P<weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6})\.?,? )?"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    rf"(?: ?(?P<half>[ap]\.?m\.?))?(?: ?\(?(?P<zone>{'|'.join(filter(None, ZONES))}"
    r"|(?-i:[A-Z]{1,3}T))\)?| (?=[-+]))?(?P<offset>[-+](?:\d\d|(?<=[ct].)\d)(?::?\d\d)?)?"
)
# A date may carry a midnight of its own when its clock comes from another column.
_TIME = rf"(?:(?:[t ]00:00:00(?:\.0+)?)?(?:t|,? +){_CLOCK})?"
_SPELLINGS = [
    re.compile(_WEEKDAY + spelling + _TIME, re.IGNORECASE | re.ASCII)
    for spelling in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)[-/.](?P<other>\d\d?)[-/.]{_YEAR}",
        rf"{_DAY}[-/ ]?(?P<month>{_NAME}),?[-/ ]?{_YEAR}",
        rf"(?P<month>{_NAME})[-/ ]{_DAY},?[-/ ]{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ](?P<month>{_NAME})(?:[-/ ]{_DAY})?",
        rf"(?P<month>{_NAME})[-/ ]{_YEAR}",
        r"(?P<year>\d{4})(?:[-/]|[-_: ]?m)(?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})[-/_:. ]?q0?(?P<quarter>[1-4])",
        r"(?=q\d|\dq)q?(?P<quarter>[1-4])q?[-/ ]?(?P<year>\d{4})",
        r"(?P<year>1[6-9]\d\d|2[01]\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})[-/_ ]?w(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?",
        r"k?w ?(?P<week>\d\d?)[-/ ](?P<year>\d{4})",
        r"(?P<year>\d{4})[年년] ?(?P<month>\d\d?)[月월](?: ?(?P<day>\d\d?)[日일])?",
    )
]
_DIRECTIVES = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"}
_DIRECTIVES |= {"second": "%S", "fraction": "%f", "offset": "%z", "half": "%p", "weekday": "%a"}

CLOCK = re.compile(_CLOCK, re.IGNORECASE)
# What must stay in one piece when a line is split at its spaces.
SPACED_DATE = rf"\d\d? {_NAME} \d{{4}}\b|{_NAME} (?:\d\d?,? )?\d{{4}}(?!\S)|\d{{4}} q[1-4]\b"


def match_date(cell: str) -> re.Match[str] | None:
    """Find the named fields of a date. `first` and `other` are day and month in some order."""
    cell = cell.replace("\u202f", " ").replace("\xa0", " ")
    return next(filter(None, (spelling.fullmatch(cell) for spelling in _SPELLINGS)), None)


def date_parts(cell: str) -> dict[str, str]:
    return match.groupdict("") if (match := match_date(cell)) else {}


def to_time(parts: dict[str, str], dayfirst: bool) -> pd.Timestamp:
    """Return the start of the period that the fields name, or raise `ValueError`."""
    year, month, day = int(parts["year"]), parts.get("month", ""), parts.get("day") or "1"
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # As in POSIX.
    if "first" in parts:
        month, day = (parts[name] for name in ("first", "other")[:: -1 if dayfirst else 1])
    elif "quarter" in parts:
        month = str(3 * int(parts["quarter"]) - 2)
    elif "week" in parts:
        start = date.fromisocalendar(year, int(parts["week"]), int(day))
        year, month, day = start.year, str(start.month), str(start.day)
    text = f"{year:04}-{_MONTH_NUMBERS.get(month.lower().rstrip('.'), month):0>2}-{day:0>2}"
    hour, minute = int(parts["hour"] or 0), parts["minute"] or "00"
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"][0].lower() == "p")
    if hour == 24 and minute == "00":  # Meters label an hour by its end.
        text, hour = str(date.fromordinal(date.fromisoformat(text).toordinal() + 1)), 0
    date.fromisoformat(text)  # pandas would swap a 13th month for the day.
    zone = parts["offset"] or ZONES.get(parts["zone"].upper(), "")
    second = f"{parts['second'] or '00'}.{parts['fraction'] or 0}"
    return pd.Timestamp(f"{text}T{hour:02}:{minute}:{second}{zone}")


def format_of(cell: str, dayfirst: bool) -> str | None:
    """Return the `strptime` format of a date, with which pandas converts its like much faster."""
    if not (match := match_date(cell)) or {"quarter", "week"} & match.re.groupindex.keys():
        return None
    parts = match.groupdict("")
    if parts["zone"] and not parts["offset"] and ZONES.get(parts["zone"]) != "+00":
        return None
    codes = _DIRECTIVES | {"first": "%d" if dayfirst else "%m", "other": "%m" if dayfirst else "%d"}
    codes |= {"year": "%y"} if len(parts["year"]) == 2 else {}
    codes |= {"month": "%b"} if parts.get("month", "").isalpha() else {}
    codes |= {"hour": "%I"} if parts["half"] else {}
    codes |= {"zone": "%z"} if parts["zone"] == "Z" else {}
    for name in sorted(filter(parts.get, codes), key=match.start, reverse=True):
        cell = cell[: match.start(name)] + codes[name] + cell[match.end(name) :]
    return cell
