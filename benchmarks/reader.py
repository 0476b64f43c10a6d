"""Time and peak memory of `read_series` on a dated CSV, and on one with ten times the rows."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from ovsmc.data import read_series


def write_table(rows: int, folder: Path) -> Path:
    path = folder / f"{rows}.csv"
    dates = pd.date_range("2000-01-01", periods=rows, freq="min", name="Date")
    values = np.random.default_rng(0).lognormal(size=(rows, 3)).round(4)
    pd.DataFrame(values, dates, ["a", "b", "c"]).to_csv(path)
    return path


def seconds_per_read(path: Path, reads: int) -> float:
    start = time.process_time()
    for _ in range(reads):
        read_series(path, "a", log_returns=True)
    return (time.process_time() - start) / reads


def peak_megabytes(path: Path) -> float:
    tracemalloc.start()
    read_series(path, "a", log_returns=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="rows of the smaller file")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        paths = [write_table(size, Path(folder)) for size in (rows, 10 * rows)]
        # Alternating stretches of equal length expose both files to the same noise.
        rounds = [[seconds_per_read(paths[0], 10), seconds_per_read(paths[1], 1)] for _ in range(3)]
        small, large = zip(np.median(rounds, axis=0), map(peak_megabytes, paths), strict=True)
    for size, (seconds, megabytes) in ((rows, small), (10 * rows, large)):
        print(f"{size:>9,} rows {seconds:7.2f} s {megabytes:7.1f} MB")
    print(f"{'ratio':>14} {large[0] / small[0]:7.1f}   {large[1] / small[1]:7.1f}")


if __name__ == "__main__":
    main()
