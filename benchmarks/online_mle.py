"""What OnlineMLE costs beside RML, with all defaults, and its longest single update."""

import time
from statistics import median

import numpy as np

import ovsmc

Y = ovsmc.data.euro_returns().to_numpy()


def rewound(learner, seed):
    learner.model.set_params(alpha=0.9, sigma=0.3, beta=1.0)
    learner.reset(seed=seed)
    return learner


def seconds(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def main():
    learners = [kind(ovsmc.models.StochasticVolatility()) for kind in (ovsmc.RML, ovsmc.OnlineMLE)]
    # The first round compiles.
    rounds = [[seconds(rewound(each, seed).run, Y) for each in learners] for seed in range(4)][1:]
    rml, mle = (median(times) / len(Y) * 1e6 for times in zip(*rounds, strict=True))
    print(f"µs an observation: RML {rml:.0f}, OnlineMLE {mle:.0f} ({mle / rml:.1f} times)")
    update = rewound(learners[1], 0).update
    times = np.array([seconds(update, value) for value in Y])
    print(f"update: median {1e3 * np.median(times):.1f} ms, longest {times.max():.2f} s")


if __name__ == "__main__":
    main()
