"""The labels that follow an index, where its spacing is plain.

Real series have gaps, such as holidays. So a rule needs to explain most of the steps, not all.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

_MOST = 0.75  # The share of the steps that a rule must explain.
_DAY = pd.Timedelta(days=1)


def following(index: pd.Index, count: int) -> pd.Index | None:
    """The next `count` dates, periods or numbers; `None` if no rule gives them."""
    try:
        if index.inferred_type in ("date", "datetime"):
            index = pd.DatetimeIndex(index)
        if isinstance(index, pd.MultiIndex) or index.hasnans or not len(index):
            return None
        if not (index.is_monotonic_increasing and index.is_unique):
            return None
        found = _continued(index, count)
    except (OverflowError, ValueError, NotImplementedError):  # Past the last date that pandas has.
        return None
    return None if found is None else found.rename(index.name)


def _continued(index: Any, count: int) -> pd.Index | None:
    if isinstance(index, pd.DatetimeIndex):
        return _dates(index, count)
    if isinstance(index, pd.PeriodIndex):
        if index.freqstr in ("D", "h", "min", "s") and len(index) > 2:  # They may skip weekends.
            dates = _dates(pd.DatetimeIndex(index.to_timestamp().to_numpy()), count)
            return None if dates is None else dates.to_period(index.freq)
        step = _usual(np.diff(index.asi8)) if len(index) > 1 else index.freq.n
        return None if step is None else _periods(index, step, count)
    if isinstance(index, pd.RangeIndex):
        return pd.RangeIndex(
            first := index[-1] + index.step, first + count * index.step, index.step
        )
    if index.dtype.kind not in "iufm" or len(index) < 2:
        return None
    values = index.to_numpy()
    steps = np.diff(values)
    if index.dtype.kind == "f":  # Such as 2024.083 for a month, rounded.
        step = steps.mean() if np.allclose(steps, steps.mean(), rtol=0.02, atol=0) else None
    else:
        step = _usual(steps)
        if index.dtype.kind != "m" and values[-1] > 9999 and (steps != step).any():
            return None  # 202412 is followed by 202501.
    return None if step is None else pd.Index(values[-1] + step * np.arange(1, count + 1))


def _periods(index: pd.PeriodIndex, step: int, count: int) -> pd.Index:
    ordinals = index.asi8[-1] + step * np.arange(1, count + 1)
    return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq)


def _dates(index: pd.DatetimeIndex, count: int) -> pd.Index | None:
    if index.freq is not None:
        return pd.date_range(index[-1], periods=count + 1, freq=index.freq)[1:]
    if len(index) < 3:
        return None
    steps = np.diff(index.asi8)
    step, local = _usual(steps), index.tz_localize(None)
    # Days and months keep to the clock on the wall, and hours do not.
    hourly = step is not None and pd.Timedelta(step, index.unit) < _DAY / 2
    if local.is_monotonic_increasing and local.is_unique and not (hourly and (steps == step).all()):
        for rule in (_months, _whole_days, _sessions):
            if (found := rule(local, count)) is not None:
                summer = np.ones(count, bool)
                return found.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")
    if step is None:
        return None
    return pd.date_range(index[-1], periods=count + 1, freq=pd.Timedelta(step, index.unit))[1:]


def _months(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """One date in every month, quarter or year."""
    months = index.to_period("M")
    if not (step := _usual(np.diff(months.asi8))):
        return None
    days = index.normalize()
    day = np.bincount(index.day.to_numpy()).argmax()
    rules = (
        lambda first: first + offsets.MonthEnd(0),
        lambda first: first + pd.to_timedelta(np.minimum(day, first.days_in_month) - 1, "D"),
        lambda first: first + offsets.BMonthEnd(0),
        lambda first: first - _DAY + offsets.BMonthBegin(),
    )
    shares = [np.mean(rule(months.to_timestamp()) == days) for rule in rules]
    if max(shares) < _MOST:
        return None
    firsts = _periods(months, step, count).to_timestamp()
    return (rules[int(np.argmax(shares))](firsts) + (index[-1] - days[-1])).as_unit(index.unit)


def _whole_days(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """Every day, or every so many days."""
    steps = np.diff(index.asi8)
    if (step := _usual(steps)) is None or (length := pd.Timedelta(step, index.unit)) % _DAY:
        return None
    if length == _DAY and (steps != step).any():
        return None  # The gaps may be weekends.
    return pd.date_range(index[-1], periods=count + 1, freq=length)[1:]


def _sessions(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """The same times of day on the same days of the week: business days, or a market's hours."""
    days = index.normalize()
    if days.nunique() < 3:
        return None
    seen = np.bincount(days.unique().day_of_week.to_numpy(), minlength=7)
    week = seen > seen.max() / 4
    if days[-1] - days[0] < 21 * _DAY:  # Too short to tell a holiday from a day off.
        week = np.array([True] * 5 + [seen[5:].any()] * 2)
    if days.is_unique:  # A day's closing time may vary.
        times, slots = (index - days)[-1:], np.zeros(len(index), int)
    else:
        counts = (index - days).value_counts().sort_index()
        times = counts.index[counts > days.nunique() / 2]
        slots = times.searchsorted(index - days, side="right") - 1
    if not len(times):
        return None
    if week.all() and len(times) > 1 and np.all(times[1:] - times[:-1] == _DAY / len(times)):
        return None  # It runs round the clock.
    dates = days.to_numpy("datetime64[D]")
    places = np.busday_count(dates[0], dates, week) * len(times) + slots
    if not np.is_busday(dates[-1], week):
        places[-1] -= slots[-1] + 1
    if np.mean(np.diff(places) == 1) < _MOST:
        return None
    ahead, slots = np.divmod(places[-1] + np.arange(1, count + 1), len(times))
    dates = np.busday_offset(dates[0], ahead, "forward", week)
    return (pd.DatetimeIndex(dates) + times[slots]).as_unit(index.unit)


def _usual(steps: np.ndarray) -> Any:
    """The step that most are, if there is one."""
    values, counts = np.unique(steps, return_counts=True)
    return values[counts.argmax()] if counts.max() >= _MOST * len(steps) else None
