"""This checkout against another, such as `git worktree add ../before COMMIT`, in one run."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from compare import ask, start

CASES = [
    ("OVSMC multinomial", 100),
    ("OVSMC multinomial", 1000),
    ("OVSMC multinomial", 10_000),
    ("OVSMC systematic", 10_000),
    ("RML multinomial", 1000),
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
    print(f"| {label} | {before:.3g} | {now:.3g} | {before / now:.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    roots = parser.parse_args().other, Path(__file__).parents[1]
    if not (roots[0] / "src/ovsmc").is_dir():
        parser.error(f"{roots[0]} is not a checkout of ovsmc")
    sides = [{"PYTHONPATH": str(root.resolve() / "src"), "OVSMC_CACHE": "0"} for root in roots]

    print("| | The other | This | Times as fast |\n|---|---|---|---|")
    for case, size in CASES:
        steps = min(4 * 10**6 // size, 10_000)
        pair = [start(sys.executable, f"with_ovsmc.py {case}", size, steps, s) for s in sides]
        rounds = [[ask(process)[0] / steps * 1e6 for process in pair] for _ in range(15)]
        for process in pair:
            process.communicate()
        report(f"{case}, N = {size:,}, µs a step", rounds)
    report("The first result, seconds", [list(map(first_result, sides)) for _ in range(3)])


if __name__ == "__main__":
    main()
