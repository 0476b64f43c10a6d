"""Peak memory against the number of particles, and independent runs on one core and on two.

It pins processes to cores and reads their memory as Linux reports it.
"""

import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import ovsmc

SPAWN = multiprocessing.get_context("spawn")
_learner = None


def begin(size, core=None):
    global _learner
    if core is not None:
        os.sched_setaffinity(0, [core])
    _learner = ovsmc.OVSMC(ovsmc.models.StochasticVolatility(), num_particles=size, seed=0)
    run(5)


def run(steps):
    _learner.reset()
    _learner.run(ovsmc.data.euro_returns()[:steps], progress=False)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def seconds(pools):
    began = time.perf_counter()
    for future in [pools[i % len(pools)].submit(run, 6000) for i in range(8)]:
        future.result()
    return time.perf_counter() - began


def main():
    cores = sorted(os.sched_getaffinity(0))[:2]
    pools = [ProcessPoolExecutor(1, SPAWN, begin, (1000, core)) for core in cores]
    seconds(pools)
    ratio = median(seconds(pools) / seconds(pools[:1]) for _ in range(5))
    print(f"Eight runs on {len(cores)} cores take {ratio:.2f} of their time on one.")
    for pool in pools:
        pool.shutdown()

    for size in (10**4, 10**6, 2 * 10**6, 4 * 10**6):
        with ProcessPoolExecutor(1, SPAWN, begin, (size,)) as pool:
            print(f"Peak memory at N = {size:,}: {pool.submit(run, 5).result():.0f} MB")


if __name__ == "__main__":
    main()
