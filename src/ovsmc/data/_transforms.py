"""From prices to returns, and from a series to its deviations from the mean."""

import numpy as np
import pandas as pd


def to_log_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """Return 100 × the difference of the logs of positive prices, one row fewer.

    A missing price gives a missing return, and the next return counts from the last known price.
    """
    logs = np.log(prices)
    return 100 * (logs - logs.ffill().shift()).iloc[1:]


def subtract_mean(
    series: pd.DataFrame, mean: np.ndarray | None = None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the series less `mean` (by default, each column's own), and the mean used."""
    mean = series.mean().to_numpy() if mean is None else np.asarray(mean, np.float64)
    return series - mean, mean
