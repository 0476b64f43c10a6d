import numpy as np
import pandas as pd
import pytest

import ovsmc
from ovsmc._core._series import as_observation, as_series
from ovsmc.results._calendar import following
from ovsmc.results._recent import Recent


def bare(index):
    """As a file gives it: without a frequency."""
    return pd.DatetimeIndex(list(index), name="when")


def market_hours(days):
    hours = pd.timedelta_range("09:30:00", "15:30:00", freq="30min")
    return pd.DatetimeIndex([day + hour for day in days for hour in hours])


HOURS = pd.date_range("2024-04-01", "2024-06-17 03:00", freq="h")
OPEN = HOURS[~(HOURS.day_of_week * 24 + HOURS.hour).isin(range(4 * 24 + 22, 6 * 24 + 22))]
MONTHS = pd.date_range("2015-01-01", "2020-10-01", freq="MS")
CALENDARS = {
    name: pd.date_range("2015-01-01", periods=90, freq=name)
    for name in ("D", "B", "W-FRI", "2W", "28D", "MS", "ME", "BME", "BMS", "QS", "QE", "YS", "YE")
} | {
    "mid-month": pd.date_range("2015-01-01", periods=90, freq="MS") + pd.Timedelta("14D12h"),
    "Sunday to Thursday": pd.bdate_range("2015", periods=90, freq="C", weekmask="1111001"),
    "minutes": pd.date_range("2015-01-01 23:00", periods=90, freq="5min"),
    "hours into summer time": pd.date_range("2024-03-28", periods=90, freq="h", tz="Europe/Paris"),
    "days into summer time": pd.date_range("2024-01-10", periods=90, tz="Europe/Paris"),
    "Monday to Thursday": pd.bdate_range("2015", periods=90, freq="C", weekmask="1111000"),
    "open from Sunday evening": OPEN,
    "three-hourly into winter time": pd.date_range(
        "2024-03-01", "2024-10-28", freq="3h"
    ).tz_localize("Europe/Paris"),
    "market hours": market_hours(pd.bdate_range("2024-01-01", periods=26))[:-2],
}


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("gaps", [[], [11, 40, 41]], ids=["whole", "with gaps"])
def test_dates_go_on_by_their_calendar(name, gaps):
    whole = CALENDARS[name]
    found = following(bare(whole[:-20].delete(gaps)), 20)
    assert list(found) == list(whole[-20:])
    assert found.name == "when"


def test_the_euro_rates_go_on_by_business_days_whatever_day_they_end_on():
    dates = ovsmc.data.euro_returns().index
    for end in range(len(dates) - 12, len(dates) + 1):  # Christmas is among them.
        expected = pd.bdate_range(dates[end - 1] + pd.Timedelta("1D"), periods=8)
        assert list(following(dates[:end], 8)) == list(expected)


def test_a_calendar_that_the_index_names_keeps_its_holidays():
    index = pd.bdate_range("2024-12-02", "2024-12-24", freq="C", holidays=["2024-12-25"])
    assert list(following(index, 3).day) == [26, 27, 30]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.period_range("2020Q1", periods=7, freq="Q"), ["2021Q4", "2022Q1"]),
        (pd.period_range("2020-01", periods=24, freq="M").delete(5), ["2022-01", "2022-02"]),
        (pd.period_range("2020", periods=1, freq="Y"), ["2021", "2022"]),
        (pd.bdate_range("2024-01-01", "2024-01-26").to_period("D"), ["2024-01-29", "2024-01-30"]),
        (pd.Index(np.arange(1871, 1971)).delete(7), ["1971", "1972"]),
        (pd.Index([1990, 1995, 2000]), ["2005", "2010"]),
        (pd.Index([2020.25, 2020.5, 2020.75]), ["2021.0", "2021.25"]),
        (pd.RangeIndex(5, 9), ["9", "10"]),
        (pd.Index(1_700_000_040 + 60 * np.arange(4)), ["1700000280", "1700000340"]),
        (
            market_hours(pd.bdate_range(end="2024-04-05", periods=30)).to_period("30min"),
            ["2024-04-08 09:30", "2024-04-08 10:00"],
        ),
        (
            pd.date_range("2000", periods=76, freq="QS").append(MONTHS[-22:]),
            ["2020-11-01", "2020-12-01"],
        ),
        (pd.Index(pd.date_range("2024-02-26", periods=3).date), ["2024-02-29", "2024-03-01"]),
    ],
)
def test_periods_and_numbers_go_on_too(index, expected):
    assert list(following(index, 2).astype(str)) == expected


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime(np.random.default_rng(0).integers(1, 9, 200).cumsum(), unit="D"),
        pd.to_datetime(np.random.default_rng(0).exponential(3000, 200).cumsum(), unit="s"),
        pd.date_range("2020", periods=9)[::-1],
        pd.DatetimeIndex(["2020-01-01", "2020-01-02", None]),
        pd.DatetimeIndex(["2020-01-01", "2020-01-05"]),
        pd.Index([100 * year + month for year in (2023, 2024) for month in range(1, 13)]),
        pd.Index(range(20240101, 20240131), name="date"),
        pd.Index(np.arange(240101, 240131)),
        pd.Index(np.arange(202401.0, 202413)),
        pd.Index([100 * hour + minute for hour in (9, 10) for minute in range(60)]),
        pd.date_range(end="2024-03-22", periods=30, freq="W-FRI").append(bare(["2024-03-28"])),
        MONTHS.append(bare(["2021-01-01", "2021-04-01"])),
        pd.bdate_range(end="2024-03-22", periods=60).append(bare(["2024-03-29"])),
        MONTHS[MONTHS.month < 11],  # It closes for the winter.
        MONTHS[MONTHS.month < 11].to_period("M"),
        market_hours(pd.bdate_range("2024-01-02", periods=3)),
        OPEN[-250:-6],  # Too short to repeat its week, and it has never held a Friday night.
        pd.Index(list("abc")),
        pd.MultiIndex.from_product([[1, 2], [1, 2]]),
    ],
)
def test_no_label_is_made_up_where_no_spacing_is_plain(index):
    assert following(index, 3) is None


def test_a_stream_keeps_its_dates_however_it_is_cut_and_stays_small():
    table = ovsmc.data.euro_returns().to_frame()[-2600:]
    recent = Recent()
    for start in range(0, 2500, 100):
        recent.add(as_series(table[start : start + 100], None, float), 100)
    for _, row in table[2500:2590].iterrows():
        recent.add(as_observation(row, None, float), 1)
    recent.add(as_series(table[2590:], None, float), 4)  # An error stopped it there.
    past, index = recent.timeline(2594, 2)
    assert 2000 <= len(past.index) < 2100
    np.testing.assert_array_equal(past.values, table.loc[past.index])
    assert (past.index[-1], index[0]) == (table.index[2593], table.index[2593] + pd.offsets.BDay())
    assert (index.name, recent.names) == (table.index.name, ("USD",))

    given = pd.DatetimeIndex(["2030-01-01", "2030-06-01"])
    assert recent.timeline(2594, 2, given)[1] is given
    recent.add(as_series([0.5], None, float), 1)
    past, index = recent.timeline(2595, 2)
    assert (past.index[-1], list(index), index.name) == (2594, [2595, 2596], "step")


@pytest.mark.parametrize(
    ("last", "zone"), [("2024-04-24", "Africa/Cairo"), ("2024-10-25 02:00", "Europe/Berlin")]
)
@pytest.mark.parametrize("form", [bare, lambda index: index])
def test_days_go_on_where_the_clocks_skip_or_repeat_their_time(last, zone, form):
    found = following(form(pd.date_range(end=last, periods=20, tz=zone)), 4)
    assert list(found.date) == list(pd.date_range(last, periods=5)[1:].date)


def ending(index):
    recent = Recent()
    recent.add(as_series(pd.Series(0.0, index), None, float), len(index))
    return recent


DAYS = pd.date_range("2024-01-01", periods=130)
TIMES = {
    "dates": (DAYS, DAYS),
    "periods": (DAYS.to_period(), DAYS.to_period()),
    "periods and dates": (DAYS.to_period(), DAYS),
    "zoned and not": (DAYS.tz_localize("Asia/Tokyo"), DAYS),
    "two zones": (DAYS.tz_localize("Asia/Tokyo"), DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC")),
    "text": (DAYS, DAYS.astype(str)),
    "years": (pd.Index(range(1871, 2001), name="year"),) * 2,
    "irregular": (DAYS + pd.to_timedelta(np.random.default_rng(0).uniform(0, 9, 130), "h"),) * 2,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TIMES)
def test_dated_inputs_are_checked_against_the_records_end(name):
    recent, inputs = ending(TIMES[name][0][:60]), pd.Series(np.arange(130), TIMES[name][1])
    for given in (inputs.iloc[60:63], inputs):
        assert list(recent.future_inputs(given, 3)[0]) == [60, 61, 62]
    for rows in ([0, 1, 2], [59, 60, 61], [60, 62, 61], [60, 60, 61]):
        with pytest.raises(ovsmc.DataError, match="future inputs must go on"):
            recent.future_inputs(inputs.iloc[rows], 3)
    for rows in ([120, 121, 122], [60, 61, 70]):
        with pytest.warns(UserWarning, match="takes that as one step"):
            recent.future_inputs(inputs.iloc[rows], 3)
        recent.future_inputs(inputs.iloc[rows], 3, labelled=True)


@pytest.mark.filterwarnings("error")
def test_inputs_may_skip_a_holiday_as_the_record_has():
    rates = ovsmc.data.euro_returns()
    recent, future = ending(rates[:"2023-12-20"].index), rates["2023-12-21":][:8]
    assert recent.future_inputs(future, 8)[1].equals(future.index)


def test_a_checkpoints_last_date_is_enough_to_refuse_past_inputs():
    with pytest.raises(ovsmc.DataError, match="ends at 2024-01-03"):
        Recent().future_inputs(pd.Series(0.0, DAYS[:2]), 2, DAYS[2])
    assert Recent().future_inputs(pd.Series(0.0, DAYS[3:5]), 2, DAYS[2])[1].equals(DAYS[3:5])
