"""Memory and time per step along a stream of ten million observations."""

import argparse
import resource
import time
from statistics import median

import numpy as np

import ovsmc

CHUNK = 10_000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10**7)
    parser.add_argument("--particles", type=int, default=100)
    arguments = parser.parse_args()

    pool = ovsmc.models.StochasticVolatility(0.975, 0.165, 0.641).simulate(10**6, seed=0)[1]
    model, rng = ovsmc.models.StochasticVolatility(), np.random.default_rng(0)
    learner = ovsmc.OVSMC(model, num_particles=arguments.particles, seed=0)
    tenths = []
    for _ in range(10):
        times = []
        for start in rng.integers(len(pool) - CHUNK, size=max(arguments.steps // 10 // CHUNK, 1)):
            began = time.perf_counter()
            learner.run(pool[start : start + CHUNK], progress=False)
            times.append((time.perf_counter() - began) / CHUNK * 1e6)
        tenths.append((median(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
        print(f"{learner.steps:>12,} steps: {tenths[-1][0]:.1f} µs a step, {model}", flush=True)
    pace, memory = np.divide(tenths[-1], tenths[0])
    print(f"Last tenth over first: time per step {pace:.3f}, peak memory {memory:.3f}")


if __name__ == "__main__":
    main()
