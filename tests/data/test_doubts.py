"""What may be misread is said, and the option that is named settles it."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from ovsmc import DataError
from ovsmc.data._reader.messages import DataNote
from ovsmc.data._reader.stream import read_stream

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan


def piped(text, *args, **options):
    return [row[0] for _, row in read_stream(io.BytesIO(text.encode()), *args, **options)]


def yearly(cells, separator=","):
    return "".join(f"{a}{separator}{b}\n" for a, b in [("year", "y"), *enumerate(cells, 2001)])


@pytest.mark.parametrize("mark", ["*", "*****", ":", "ND", "n.d.", "-nan", "...", "?", "NaT"])
def test_publishers_marks_are_missing_values(read, mark):
    text = yearly([mark, 1.5, mark, 2.5, mark])
    for values in (read(text)["y"], piped(text)):
        np.testing.assert_array_equal(values, [NAN, 1.5, NAN, 2.5, NAN])


@pytest.mark.parametrize(
    ("cell", "told"), [("M", "M"), ("no data", ["x", "no data"]), ("-1.00", -1), ("0", [0])]
)
def test_other_marks_can_be_named(read, cell, told):
    cells = [cell, *[cell] * 9, 1.5, cell]
    for text in (yearly(cells), "\n".join(map(str, ["y", *cells]))):
        for values in (read(text, na_values=told)["y"], piped(text, na_values=told)):
            np.testing.assert_array_equal(values, [NAN] * 10 + [1.5, NAN])


def test_an_unknown_mark_names_the_option(read):
    with pytest.raises(DataError, match=r"Line 3: 'M' .*\n.*na_values="):
        read(yearly([1, "M", 2]))


@pytest.mark.parametrize("code", ["-99", "-999.9", "9999.9", "99999", "-32768", "1e+20"])
def test_a_likely_code_for_missing_values_is_noted(read, code):
    text = yearly([12.5, -3.5, code, 20.5, code])
    with pytest.warns(DataNote, match=f"line 4 and 1 more, read {re.escape(code)} .*na_values="):
        assert read(text)["y"].iloc[2] == float(code)
    with pytest.warns(DataNote, match="line 4, read") as said:
        piped(text)
    assert len(said) == 1
    assert read(text, na_values=code)["y"].count() == 3


@pytest.mark.parametrize("cells", [[98.5, 99.99, 99.5], [400, 1500, 999], [-150, 80, -99]])
def test_nines_among_their_like_are_only_data(read, cells):
    assert list(read(yearly(cells))["y"]) == piped(yearly(cells)) == cells


@pytest.mark.parametrize("label", ["Total", "Grand total", "TOTAL:", "Summe", "合计", "Average"])
def test_a_row_of_totals_is_passed_over_aloud(read, label):
    text = f"shop,y\nu,1\nv,2\n{label},3\n"
    with pytest.warns(DataNote, match=r"total on line 4.*time=\[\]"):
        assert list(read(text)["y"]) == piped(text) == [1, 2]
    assert list(read(text, time=[])["y"]) == [1, 2, 3]


def test_a_sum_without_a_label_is_noted(read):
    with pytest.warns(DataNote, match="Line 6 is the sum"):
        read("y\n1.5\n2\n4\n3\n10.5\n")


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize(
    ("name", "periods"),
    [
        ("date", ["2024-01", "2024-02"]),
        ("year", [2001, 2002]),
        ("unix", [10**9, 10**9 + 60]),
        ("wave", "AB"),
    ],
)
@pytest.mark.parametrize(("key", "values"), [("Symbol", ["F", "GM"]), ("site_id", [7, 8])])
def test_several_series_need_where(read, stacked, name, periods, key, values):
    rows = [(p, v, 10 * k + n) for n, p in enumerate(periods) for k, v in enumerate(values)]
    rows.sort(key=lambda row: stacked and row[2])
    text = "".join("{},{},{}\n".format(*row) for row in [(name, key, "y"), *rows])
    with pytest.raises(DataError, match=f"several series, by '{key}'.*where="):
        read(text, "y")
    where = {key.lower(): values[1]}
    assert list(read(text, where=where)["y"]) == piped(text, where=where) == [10, 11]


def test_series_are_told_apart_by_two_columns(read):
    rows = [f"{w},{age},{sex},{n}\n" for n, w in enumerate("AB") for age in "xy" for sex in "fm"]
    text = "wave,age,sex,y\n" + "".join(rows)
    with pytest.raises(DataError, match=r"by 'age' .* and 'sex'"):
        read(text)
    assert list(read(text, where={"age": "y", "sex": "f"})["y"]) == [0, 1]
    assert len(read(text, time=[])) == 8
    with pytest.raises(DataError, match="several series"):  # As pandas saves it, with an index.
        read(pd.read_csv(io.StringIO(text)).to_csv())
    with pytest.raises(DataError, match=r"No row has .*Some rows have 'x', 'y'"):
        read(text, where={"age": "z"})


def test_series_that_follow_each_other_are_noted_but_a_flag_is_not(read):
    text = "year,{},y\n2001,A,1\n2002,A,2\n2003,B,3\n"
    assert len(read(text.format("flag"))) == 3
    with pytest.warns(DataNote, match=r"by 'Ticker' \('A', 'B'\).*where="):
        read(text.format("Ticker"))


@pytest.mark.parametrize("text", ["d|y\n15.01.2024|1.234\n", "Jahr\ty\n2024\t1.234\n"])
def test_a_dot_may_mark_thousands_beside_continental_dates(read, text):
    with pytest.raises(DataError, match="decimal="):
        read(text)
    assert list(read(text, decimal=",")["y"]) == piped(text, decimal=",") == [1234]
    assert list(read(re.sub("[|\t]", ",", text))["y"]) == [1.234]


def test_the_header_can_be_named_by_its_line(read):
    text = (
        "Made,2024\n,a,b\nunit,t,kg\nscale,1,3\nlast,2024-03-01,\nsource,x,x\nb2,u,v\n2024-01,1,2\n"
    )
    with pytest.warns(DataNote), pytest.raises(DataError, match=r"No column 'b'.*\n.*header_row="):
        read(text, "b")
    with pytest.warns(DataNote, match="above the data, on line 3 and 4 more"):
        assert list(read(text, "b", header_row=2)["b"]) == [2]
    text = "1 2 3\n# 2020 2021\n5 6\n7 8\n"
    assert list(read(text, 2021, header_row=2)["2021"]) == piped(text, 2021, header_row=2) == [6, 8]
    for line in (0, 4, 99, "2"):
        with pytest.raises(DataError, match="header_row"):
            read(text, header_row=line)


def test_the_header_of_an_unnamed_pandas_series_is_not_taken_for_data(read):
    text = "name,0\nalpha,1.5\nbeta,2.5\n"
    with pytest.raises(DataError, match="header_row="):
        read(text)
    assert list(read(text, header_row=1)["0"]) == piped(text, header_row=1) == [1.5, 2.5]
    assert len(read("s1,0\ns2,1.5\ns3,2.5\n")) == 3


def test_a_printed_table_may_repeat_its_header_and_fill_its_columns(read):
    header = "Year   Jan  J-D D-N  Year\n"
    rows = [f"{year}   -18  -17  -9  {year}\n" for year in range(1990, 2020)]
    rows[0] = "1990  -101 -117 ***  1990\n"
    notice = "\nDivide by 100.\nExample  --  value :  40\n   change :  0.40 deg\n"
    text = "".join([header, *rows[:9], "\n", header, *rows[9:], header, notice])
    with pytest.warns(DataNote, match="repeats on line 12|below the data"):
        assert read(text, "J-D")["J-D"].to_dict() == dict.fromkeys(range(1990, 2020), -17) | {
            1990: -117
        }
