"""Processor time and peak memory of `read_series`, beside `pandas.read_csv` with parsed dates.

Each reading has a fresh process, whose peak resident memory is counted from after its imports.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from ovsmc.data import read_series

# The format of the dates, the number of columns, and what else `to_csv` and `read_csv` are told.
FILES = {
    "ISO dates, 1 column": ("%Y-%m-%d %H:%M:%S", 1, {}),
    "ISO dates, 1 of 3 columns": ("%Y-%m-%d %H:%M:%S", 3, {}),
    "31.01.2024 and 1,5, 1 of 3": ("%d.%m.%Y %H:%M", 3, {"sep": ";", "decimal": ","}),
}


def write(path: Path, rows: int, kind: str) -> None:
    spelling, width, options = FILES[kind]
    dates = pd.date_range("2000-01-01", periods=rows, freq="min", name="Date")
    values = np.random.default_rng(0).lognormal(size=(rows, width)).round(4)
    values[::97] = np.nan
    pd.DataFrame(values, dates, list("abc"[:width])).to_csv(path, date_format=spelling, **options)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(path: Path, kind: str, ours: bool) -> tuple[float, float, float]:
    spelling, _, options = FILES[kind]
    memory, start = peak_megabytes(), time.process_time()
    if ours:
        frame = read_series(path, "a")
    else:
        # pandas is fastest on ISO dates when it is told their column and not their format.
        told = {"date_format": spelling} if options else {}
        frame = pd.read_csv(path, index_col="Date", parse_dates=["Date"], **told, **options)
    seconds, megabytes = time.process_time() - start, peak_megabytes() - memory
    return seconds, megabytes, (frame["a"] * frame.index.dayofyear).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3, help="the median of these is shown")
    args = parser.parse_args()
    print(f"{args.rows:,} rows".ljust(28) + "  read_series        pandas          ratio")
    pool = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        for kind in FILES:
            pool.apply(write, (path := Path(folder, "table.csv"), args.rows, kind))
            pair = [(path, kind, True), (path, kind, False)]
            rounds = [[pool.apply(measure, each) for each in pair] for _ in range(args.rounds)]
            ours, theirs = np.median(rounds, axis=0)
            np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-9)  # Both read the same.
            both = "".join(f"{each[0]:6.2f} s {each[1]:4.0f} MB" for each in (ours, theirs))
            print(f"{kind:28}{both}{ours[0] / theirs[0]:7.1f} {ours[1] / theirs[1]:4.1f}")


if __name__ == "__main__":
    main()
