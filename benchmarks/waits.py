"""Seconds until an answer: at the first call, at a repeated one, and in a second process.

Each kind of work gets two new processes that share a cache on disk. Imports are left out.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from statistics import median

import ovsmc

Y = ovsmc.data.euro_returns().to_numpy()[:100]
WORK = {
    "particle_filter": lambda model, seed: ovsmc.particle_filter(model, Y[seed:], seed=seed),
    "smooth": lambda model, seed: ovsmc.smooth(model, Y[seed:], method="particles", seed=seed),
    "simulate": lambda model, seed: model.simulate(100 - seed, seed=seed),
    "OVSMC": lambda model, seed: ovsmc.OVSMC(model, seed=seed).run(Y[seed:]),
    "OnlineMLE": lambda model, seed: ovsmc.OnlineMLE(model, seed=seed).run(Y[seed:]),
}


def seconds(work, *arguments, **options):
    began = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - began


def measure(name, calls):
    for attribute in ovsmc.__all__:
        getattr(ovsmc, attribute)
    times, peaks = [], []
    for i in range(calls):
        model = ovsmc.models.StochasticVolatility(alpha=0.9 - i / 1000)
        times.append(seconds(WORK[name], model, i % 10))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    found = {"times": times, "growth": peaks[-1] / peaks[0]}
    if calls == 100:
        like = ovsmc.Likelihood(model, Y, num_particles=1000)
        found["like"] = median(seconds(like, alpha=0.9 + i / 1000) for i in range(50))
    return found


def in_new_process(name, calls, cache):
    env = os.environ | {"OVSMC_CACHE": cache, "TF_CPP_MIN_LOG_LEVEL": "3"}
    line = [sys.executable, __file__, name, str(calls)]
    return json.loads(subprocess.run(line, env=env, capture_output=True, check=True).stdout)


def main():
    print("| Seconds | First call | Repeated | Second process |\n|---|---|---|---|")
    runs = {}
    for name in WORK:
        with tempfile.TemporaryDirectory() as cache:
            runs[name] = in_new_process(name, 100 if name == "particle_filter" else 4, cache)
            (second,) = in_new_process(name, 1, cache)["times"]
        first, *later = runs[name]["times"]
        cells = (f"{value:.2f} ({value / first:.0%})" for value in (median(later), second))
        print(f"| `{name}` | {first:.2f} | {' | '.join(cells)} |", flush=True)
    run = runs["particle_filter"]
    print(f"Peak memory after 100 filters: {run['growth']:.2f} times that after one.")
    share = run["like"] / run["times"][0]
    print(f"A call of Likelihood: {1e3 * run['like']:.1f} ms, {share:.1%} of a first filter.")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
