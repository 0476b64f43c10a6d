"""The protocol of a timed process: for each line on standard input, run once and print seconds.

Every peer filters the same returns, which are simulated from stochastic volatility.
"""

import sys
import time

import numpy as np

ALPHA, SIGMA, BETA = 0.975, 0.165, 0.641
HIDDEN, FEW = 4, 5
STATE, UNITS, LAG = 4, 32, 16  # Of the neural case.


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
    print("ready", float(run()), flush=True)  # Compiling is not timed.
    for _ in sys.stdin:
        began = time.perf_counter()
        float(run())
        print(time.perf_counter() - began, flush=True)
