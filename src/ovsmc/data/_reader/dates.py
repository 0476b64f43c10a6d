"""The usual spellings of a date."""

import re
from datetime import date, timedelta

import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: k for k, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_OFFSETS = """Z+00 UTC+00 GMT+00 WET+00 WEST+01 BST+01 CET+01 MEZ+01 CEST+02 MESZ+02 EET+02 EEST+03
MSK+03 IST+0530 HKT+08 SGT+08 JST+09 KST+09 AEST+10 AEDT+11 NZST+12 NZDT+13 EDT-04 EST-05 CDT-05
CST-06 MDT-06 MST-07 PDT-07 PST-08 AKDT-08 AKST-09 HST-10 ET CT PT"""
_ZONES = dict(re.findall(r"([A-Z]+)(\S*)", _OFFSETS))
_NAME = "(?:" + "|".join(_MONTH_NUMBERS) + r")\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?P<second>:\d\d(?:[.,]\d+)?)?"
_CLOCK += rf"(?: ?(?P<half>[ap]\.?m\.?))?(?: ?\(?(?P<zone>{'|'.join(_ZONES)})\)?| (?=[-+]))?"
_CLOCK += r"(?:(?P<offset>[-+](?:\d\d|(?<=[ct].)\d)(?::?\d\d)?)(?: utc| gmt| \([a-z ]+\))?)?"
# A date may carry a midnight of its own when its clock comes from another column.
_TIME = rf"(?:(?:[t ]00:00:00(?:\.0+)?)?(?:t|,? +){_CLOCK})?"
_SPELLINGS = [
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
    r"(?P<year>\d{4})[年년] ?(?P<month>\d\d?)[月월](?: ?(?P<day>\d\d?)[日일])?",
]
_DATES = [re.compile(_WEEKDAY + each + _TIME, re.IGNORECASE | re.ASCII) for each in _SPELLINGS]

CLOCK = re.compile(_CLOCK, re.IGNORECASE)
# What must stay in one piece when a line is split at its spaces.
SPACED_DATE = rf"\d\d? {_NAME} \d{{4}}\b|{_NAME} (?:\d\d?,? )?\d{{4}}(?!\S)|\d{{4}} q[1-4]\b"


def date_parts(cell: str) -> dict[str, str]:
    """Return a date's named fields, if any. `first` and `other` are day and month in some order."""
    cell = cell.replace("\u202f", " ").replace("\xa0", " ")
    return next((match.groupdict("") for each in _DATES if (match := each.fullmatch(cell))), {})


def to_time(parts: dict[str, str], dayfirst: bool) -> pd.Timestamp:
    """Return the start of the period that the fields name, or raise `ValueError`."""
    year, month, day = int(parts["year"]), parts.get("month", "1"), parts.get("day") or "1"
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # As in POSIX.
    if "first" in parts:
        month, day = [parts["first"], parts["other"]][:: -1 if dayfirst else 1]
    number = _MONTH_NUMBERS.get(month.lower().rstrip(".")) or int(month)
    start = date(year, number + 3 * (int(parts.get("quarter", 1)) - 1), int(day))
    if "week" in parts:
        start = date.fromisocalendar(year, int(parts["week"]), int(day))
    hour, minute = int(parts["hour"] or 0), parts["minute"] or "00"
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"][0].lower() == "p")
    if (hour, minute) == (24, "00"):  # Meters label an hour by its end.
        start, hour = start + timedelta(1), 0
    zone = parts["offset"] or _ZONES.get(parts["zone"].upper(), "")
    return pd.Timestamp(f"{start}T{hour:02}:{minute}{parts['second'].replace(',', '.')}{zone}")
