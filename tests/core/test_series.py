import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from ovsmc import DataError
from ovsmc._core._series import as_series


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        np.array([[1], [np.nan], [3]]),
        tf.constant([1, np.nan, 3]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"a": pd.array([1, None, 3], dtype="Float64")}),
        np.ma.masked_array([1, 2, 3], [0, 1, 0]),
        list(np.ma.masked_equal([[1], [-9], [3]], -9)),
        list(np.ma.masked_equal([1, -9, 3], -9)),
        [[1], (np.ma.masked,), [3]],
    ],
)
def test_every_container_and_mark_of_a_gap_reads_alike(y):
    values = as_series(y, None, np.float32).values
    assert values.dtype == np.float32
    np.testing.assert_array_equal(values, [[1], [np.nan], [3]])


@pytest.mark.parametrize(
    ("y", "inputs", "cause"),
    [
        ([], None, "empty"),
        (1.0, None, "single number"),
        ([1, "x"], None, "text"),
        (pd.Series(["1", "2"]), None, "text"),
        ([[1, 2], [3]], None, "differ in length"),
        ([1j], None, "real numbers"),
        (pd.Series([1, np.inf], index=[1990, 1991]), None, r"position 1 \(1991\) hold an infinite"),
        ([1e300], None, "float64"),
        ([1, 2], [1, 2, 3], "one row for each"),
        ([1, 2], [1, np.nan], "NaN in row 1"),
        (pd.Series([1, 2], [5, 6]), pd.Series([1, 2], [7, 5]), "different indexes.*no row 6"),
        (pd.Series([1, 2], [5, 6]), pd.Series([1, 2], [5, 5]), "different indexes.*several rows 5"),
        (pd.Series([1, 2]), pd.Series([1, 2, 3]), "one row for each"),
    ],
)
def test_bad_data_are_refused_with_the_cause(y, inputs, cause):
    with pytest.raises(DataError, match=cause):
        as_series(y, inputs, np.float32)


def test_timestamps_that_float32_would_round_are_warned_of():
    with pytest.warns(UserWarning, match="subtract an origin"):
        as_series([1, 2], [1_700_000_001, 1_700_000_002], np.float32)
