"""This checkout against another, such as `git worktree add ../before COMMIT`, in one run."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from compare import ask, start

# The label, the script, the particles, and the steps or calls of one timed run.
STEPS = [
    ("`OVSMC`", "with_ovsmc.py OVSMC multinomial", 1000, 2000),
    ("`OVSMC`", "with_ovsmc.py OVSMC multinomial", 10_000, 200),
    ("`RML`", "with_ovsmc.py RML multinomial", 1000, 2000),
    ("A network of Keras layers", "neural_ovsmc.py keras", 256, 4000),
    ("Ten dimensions, `GaussianMLP(64, 64)`", "neural_ovsmc.py linear", 1000, 2000),
    ("Ten dimensions, `GaussianMLP(64, 64)`", "neural_ovsmc.py linear", 10_000, 200),
    ("`update`", "calls_ovsmc.py update", 1000, 500),
]
CASES = [(f"{label}, N = {n:,}, µs a step", run, n, steps, 1e6) for label, run, n, steps in STEPS]
CASES += [
    ("`Likelihood` on 945 rows, ms", "calls_ovsmc.py likelihood", 256, 10, 1e3),
    ("A repeated `fit` of EUR/USD, seconds", "calls_ovsmc.py fit", 0, 1, 1),
]
FIRST = """
import time, ovsmc
kind, model, y = ovsmc.OVSMC, ovsmc.models.StochasticVolatility(), ovsmc.data.euro_returns()[:100]
began = time.perf_counter()
kind(model, seed=0).run(y, progress=False)
print(time.perf_counter() - began)
"""


def first_result(settings):
    env = os.environ | settings
    done = subprocess.run([sys.executable, "-c", FIRST], env=env, capture_output=True, check=True)
    return float(done.stdout)


def report(label, rounds):
    before, now = map(median, zip(*rounds, strict=True))
    print(f"| {label} | {before:.1f} | {now:.1f} | {before / now:.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    roots = parser.parse_args().other, Path(__file__).parents[1]
    if not (roots[0] / "src/ovsmc").is_dir():
        parser.error(f"{roots[0]} is not a checkout of ovsmc")
    sides = [{"PYTHONPATH": str(root.resolve() / "src"), "OVSMC_CACHE": "0"} for root in roots]

    print("| | The other | This | Times as fast |\n|---|---|---|---|")
    for label, command, size, steps, unit in CASES:
        pair = [start(sys.executable, command, size, steps, s) for s in sides]
        rounds = [[ask(process) / steps * unit for process in pair] for _ in range(11)]
        for process in pair:
            process.communicate()
        report(label, rounds)
    report("The first result, seconds", [list(map(first_result, sides)) for _ in range(2)])


if __name__ == "__main__":
    main()
