import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from ovsmc._core._errors import DataError
from ovsmc.data import euro_returns, nile


@pytest.mark.parametrize("currency", ["USD", "JPY", "GBP"])
def test_euro_returns_are_dated_named_and_centred(currency):
    returns = euro_returns(currency)
    assert (len(returns), returns.name) == (6657, currency)
    assert list(returns.index[[0, -1]]) == [pd.Timestamp("1999-01-05"), pd.Timestamp("2024-12-31")]
    assert abs(returns.to_numpy().mean()) < 1e-12


def test_euro_returns_are_percent_differences_of_logs():
    mean = np.log(1.0389 / 1.1789) / 6657
    assert euro_returns().iloc[0] == pytest.approx(100 * (np.log(1.179 / 1.1789) - mean))


def test_an_unknown_currency_is_told_the_choices():
    with pytest.raises(DataError, match=r"'CHF'.*USD, JPY, GBP"):
        euro_returns("CHF")


def test_the_nile_is_indexed_by_year():
    flow = nile()
    assert list(flow.index) == list(range(1871, 1971))
    assert (flow[1871], flow[1970], flow.dtype) == (1120, 740, np.float64)


def test_the_data_package_loads_without_tensorflow():
    code = "import sys, ovsmc.data; sys.exit('tensorflow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
