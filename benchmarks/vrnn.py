"""Time a frame and peak memory of OVSMC on the VRNN, at the paper's sizes, N = 20 and L = 5."""

import argparse
import resource
import sys
import time

import numpy as np

import ovsmc

LIMIT_MS = 80


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=160, help="frames in each of five rounds")
    parser.add_argument("--encoder-window", type=int, help="default: the whole window")
    arguments = parser.parse_args()
    model = ovsmc.models.VRNN(encoder_window=arguments.encoder_window, seed=0)
    learner = ovsmc.OVSMC(model, ovsmc.proposals.VRNNProposal(), num_particles=20, seed=0)

    start = time.perf_counter()
    learner.run(ovsmc.data.moving_agent(2, seed=0), progress=False)
    print(f"compiling: {time.perf_counter() - start:.0f} s")
    print(f"{'frames':>8} {'wall ms':>8} {'CPU ms':>8} {'peak MB':>8}")
    times = []
    for _ in range(5):
        video = ovsmc.data.moving_agent(arguments.frames, seed=0, start=learner.steps)
        before = np.array([time.perf_counter(), time.process_time()])
        learner.run(video, progress=False)
        wall, cpu = ([time.perf_counter(), time.process_time()] - before) * 1e3 / len(video)
        times.append(wall)
        print(f"{learner.steps:8} {wall:8.1f} {cpu:8.1f} {peak_megabytes():8.0f}")
    print(f"median: {np.median(times):.1f} ms a frame (target: at most {LIMIT_MS})")


if __name__ == "__main__":
    main()
