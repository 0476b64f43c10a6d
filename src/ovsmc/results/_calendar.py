"""The labels that follow an index. A calendar goes on only if it predicts the latest rows."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

_LATEST = 8  # How many rows a calendar must predict from those before them.
_HOLIDAY = 3  # The most working days that one holiday takes.
_DAY, _WEEK = pd.Timedelta(days=1), pd.Timedelta(days=7)
_CODED_DATE = re.compile(r"(19|20)\d{3,}|\d\d(0[1-9]|1[0-2])[0-3]\d")  # 202412, 241231


def following(index: pd.Index, count: int) -> pd.Index | None:
    """The next `count` dates, periods or numbers; `None` if no calendar gives them."""
    try:
        if index.inferred_type in ("date", "datetime"):
            index = pd.DatetimeIndex(index)
        if isinstance(index, pd.MultiIndex) or index.hasnans or not len(index):
            return None
        if not (index.is_monotonic_increasing and index.is_unique):
            return None
        if isinstance(index, pd.DatetimeIndex):
            found = _dates(index, count)
        elif isinstance(index, pd.PeriodIndex):
            found = _periods(index, count)
        else:
            found = _numbers(index, count)
    except (OverflowError, ValueError, NotImplementedError):  # Past the last date that pandas has.
        return None
    return None if found is None else found.rename(index.name)


def first_jump(index: pd.Index, future: pd.Index) -> int | None:
    """The place of the first label of `future` that is not one step on from the label before."""
    whole = index.append(future)
    whole = whole.to_timestamp() if isinstance(whole, pd.PeriodIndex) else whole
    if (expected := following(index, len(future))) is None:
        steps = pd.Series(whole).diff()
        wrong = steps[len(index) :] > 2 * steps[: len(index)].max()
    elif (skipped := _holidays(whole)) is not None and skipped[: -len(future)].any():
        wrong = skipped[-len(future) :] > _HOLIDAY  # It has had holidays, and will have more.
    elif index.dtype.kind == "f":
        wrong = ~np.isclose(future - index[-1], expected - index[-1], rtol=0.05)
    else:
        wrong = future != expected
    return int(np.argmax(wrong)) if wrong.any() else None


def _numbers(index: pd.Index, count: int) -> pd.Index | None:
    if isinstance(index, pd.RangeIndex) and index.name is None:
        return pd.RangeIndex(
            start := index[-1] + index.step, start + count * index.step, index.step
        )
    if index.dtype.kind not in "iufm" or len(index) < 2:
        return None
    values = index.to_numpy()
    steps = np.diff(values)
    if index.dtype.kind == "f" and (values % 1).any():  # Such as 2024.083 for a month, rounded.
        step = steps.mean()
        plain = np.allclose(steps, step, rtol=0.02, atol=0)
    else:
        step = steps[-1]
        plain = (steps[-_LATEST:] == step).all()
        if index.dtype.kind != "m" and not 1000 <= values[0] <= values[-1] <= 2100:
            # Unless they are years, digits may carry early: 202412 is followed by 202501.
            coded = len(values) <= 366 and _CODED_DATE.fullmatch(str(int(values[-1])))
            plain = plain and not coded and steps.max() <= 5 * step
    return pd.Index(values[-1] + step * np.arange(1, count + 1)) if plain else None


def _periods(index: Any, count: int) -> pd.Index | None:
    if (np.diff(index.asi8) == index.freq.n).all():
        return pd.period_range(index[-1] + 1, periods=count)
    dates = _dates(pd.DatetimeIndex(index.to_timestamp().to_numpy()), count)
    return None if dates is None else dates.to_period(index.freq)


def _dates(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    wall = index.tz_localize(None)
    if (freq := index.freq) is not None:
        # Days and months keep to the clock on the wall, and hours do not.
        hours = isinstance(freq, offsets.Tick) and not isinstance(freq, offsets.Day)
        last = index[-1] if hours else wall[-1]
        return _zoned(pd.date_range(last, periods=count + 1, freq=freq)[1:], index)
    if len(index) < 3:
        return None
    latest = min(_LATEST, len(index) - 2)
    fortnight = max(latest, int((wall > wall[-1] - 2 * _WEEK).sum()))
    calendars = [
        (_working_days, wall, latest),
        (_months, wall, latest),
        (_even_steps, index if (wall[-1] - wall[-2]) % _DAY else wall, latest),
        (_weeks, wall, fortnight),
    ]
    for calendar, known, rows in calendars:
        if calendar is _working_days:  # No calendar knows the holidays, so two are let pass.
            skipped = _holidays(known[-_LATEST - 1 :])
            right = skipped is not None and skipped.max() <= _HOLIDAY
            right = right and np.count_nonzero(skipped) <= len(skipped) // 4
        else:
            right = len(known) > rows + 1 and known[-rows:].equals(calendar(known[:-rows], rows))
        if right and _has_held(index, found := _zoned(calendar(known, count), index)):
            return found
    return None


def _even_steps(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    return index[-1] + pd.TimedeltaIndex((index[-1] - index[-2]) * np.arange(1, count + 1))


def _working_days(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    return pd.date_range(index[-1], periods=count + 1, freq="B")[1:]


def _weeks(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """The last week again and again: a market's hours, or Sunday to Thursday."""
    week = index[index > index[-1] - _WEEK]
    weeks, places = np.divmod(np.arange(count), len(week))
    return week[places] + pd.to_timedelta(7 * (weeks + 1), "D")


def _months(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """One date in every month, quarter or year."""
    months, days = index.to_period("M"), index.normalize()
    day = np.bincount(index.day.to_numpy()).argmax()
    rules = (
        lambda first: first + offsets.MonthEnd(0),
        lambda first: first + pd.to_timedelta(np.minimum(day, first.days_in_month) - 1, "D"),
        lambda first: first + offsets.BMonthEnd(0),
        lambda first: first - _DAY + offsets.BMonthBegin(),
    )
    rule = max(rules, key=lambda rule: np.sum(rule(months.to_timestamp()) == days))
    ahead = months.asi8[-1] + (months.asi8[-1] - months.asi8[-2]) * np.arange(1, count + 1)
    firsts = pd.PeriodIndex.from_ordinals(ahead, freq="M").to_timestamp()
    return rule(firsts) + (index[-1] - days[-1])


def _holidays(index: pd.Index) -> Any:
    """The working days that each step skips, if the rows are at one time on working days."""
    if not isinstance(index, pd.DatetimeIndex):
        return None
    wall = index.tz_localize(None)
    days = wall.to_numpy("datetime64[D]")
    if not np.is_busday(days).all() or (wall - wall.normalize()).nunique() > 1:
        return None
    skipped = np.busday_count(days[:-1], days[1:]) - 1
    return skipped if np.median(skipped) == 0 else None


def _has_held(index: pd.DatetimeIndex, future: pd.DatetimeIndex) -> bool:
    """Whether the future keeps out of the gaps that recur: nights, weekends and seasons."""
    if len(np.unique(np.diff(index.asi8))) == 1:
        return True
    step = (index[1:] - index[:-1])[-_LATEST:].min()
    index, future = index.tz_localize(None), future.tz_localize(None)
    cycles = (
        (_DAY, _DAY / 2, lambda dates: dates - dates.normalize()),
        (_WEEK, _DAY, lambda dates: dates - dates.normalize() + dates.day_of_week * _DAY),
        (366 * _DAY, 92 * _DAY, lambda dates: dates.month),
    )
    for cycle, longest_step, phase in cycles:
        passed = future[future >= index[0] + cycle]  # The record has been there before.
        held = index[index > index[-1] - 3 * cycle]
        if step <= longest_step and not phase(passed).isin(phase(held)).all():
            return False
    return True


def _zoned(dates: pd.DatetimeIndex, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    if dates.tz is None and like.tz is not None:
        summer = np.ones(len(dates), bool)
        dates = dates.tz_localize(like.tz, ambiguous=summer, nonexistent="shift_forward")
    return dates.as_unit(like.unit)
