"""Time and peak memory of `read_series` on a dated CSV, and on one with ten times the rows."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from ovsmc.data import read_series


def measure(rows: int, folder: Path) -> tuple[float, float]:
    """Return the processor seconds and the peak megabytes of one read."""
    path = folder / f"{rows}.csv"
    dates = pd.date_range("2000-01-01", periods=rows, freq="min", name="Date")
    values = np.random.default_rng(0).lognormal(size=(rows, 3)).round(4)
    pd.DataFrame(values, dates, ["a", "b", "c"]).to_csv(path)

    start = time.process_time()
    read_series(path, "a", log_returns=True)
    seconds = time.process_time() - start

    # Tracing slows every allocation, so memory has a run of its own.
    tracemalloc.start()
    read_series(path, "a", log_returns=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="rows of the smaller file")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        small, large = (measure(size, Path(folder)) for size in (rows, 10 * rows))
    for size, (seconds, megabytes) in ((rows, small), (10 * rows, large)):
        print(f"{size:>9,} rows {seconds:7.2f} s {megabytes:7.1f} MB")
    print(f"{'ratio':>14} {large[0] / small[0]:7.1f}   {large[1] / small[1]:7.1f}")


if __name__ == "__main__":
    main()
