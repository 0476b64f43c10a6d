"""The protocol of a timed process: for each line on standard input, run once and print seconds.

Every peer filters the same returns under stochastic volatility.
"""

import sys
import time

import numpy as np

ALPHA, SIGMA, BETA = 0.975, 0.165, 0.641
HIDDEN, FEW = 4, 5


def returns(steps):
    rng, x, y = np.random.default_rng(0), 0.0, np.empty(steps, np.float32)
    for t in range(steps):
        x = ALPHA * x + SIGMA * rng.normal()
        y[t] = BETA * np.exp(x / 2) * rng.normal()
    return y


def start_weights():
    """Two networks of (x, y) that start at zero, so that the proposal starts as the transition."""
    hidden = np.random.default_rng(0).normal(size=(2, 3, HIDDEN)).astype(np.float32)
    return [hidden, np.zeros((2, HIDDEN + 1), np.float32)]


def serve(prepare):
    """`prepare(particles, y)` returns a function that runs once and gives the log-likelihood."""
    particles, steps = map(int, sys.argv[1:3])
    run = prepare(particles, returns(steps))
    run()  # Compiling is not timed.
    print("ready", flush=True)
    for _ in sys.stdin:
        began = time.perf_counter()
        log_likelihood = float(run())
        print(time.perf_counter() - began, log_likelihood, flush=True)
