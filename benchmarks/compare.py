"""Time per observation of this library and its peers, each in its own process, interleaved."""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median

import numpy as np

# The label, whether it needs the peers' environment, and its script with arguments.
SCALAR = [
    ("ovsmc `OVSMC`", False, "with_ovsmc.py OVSMC multinomial"),
    ("ovsmc `OVSMC`, systematic resampling", False, "with_ovsmc.py OVSMC systematic"),
    ("ovsmc `RML`", False, "with_ovsmc.py RML multinomial"),
    ("OVSMC as a plain JAX scan", True, "with_jax.py"),
    ("OVSMC as one `tf.function` call an observation", False, "with_tf_function.py"),
    ("`particles` bootstrap filter (no learning)", True, "with_particles.py"),
    ("TFP bootstrap filter (no learning)", False, "with_tfp.py"),
]
if shutil.which("cc"):
    SCALAR.insert(3, ("C, systematic: the N-particle half alone", False, "with_c.py"))
NEURAL = [
    ("ovsmc `OVSMC(NeuralStateSpace(4), ResidualMLP(), lag=16)`", False, "neural_ovsmc.py lagged"),
    ("The same as a plain JAX scan", True, "neural_jax.py"),
    ("Its matrix products alone, by XLA's library", False, "neural_products.py"),
]
# The entries, their numbers of particles with the steps of one timed run, and the nats a step by
# which their first runs may differ. Networks learn from different starting weights.
CASES = {
    "scalar": (SCALAR, {1000: 2000, 10_000: 400}, 0.03),
    "neural": (NEURAL, {256: 2000, 4096: 2000}, 0.15),
}


def start(python, command, size, steps, settings=None):
    """A process that is ready to be asked. Its `log_likelihood` is that of its first run."""
    script, *arguments = command.split()
    path = Path(__file__).with_name("peers") / script
    process = subprocess.Popen(
        [python, path, str(size), str(steps), *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env=os.environ | {"TF_CPP_MIN_LOG_LEVEL": "3"} | (settings or {}),
    )
    if not (line := process.stdout.readline()).startswith("ready "):
        sys.exit(f"This failed: {' '.join(map(str, process.args))}")
    process.log_likelihood = float(line.split()[1])
    return process


def ask(process):
    """The seconds of one more run."""
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(entries, sizes, tolerance, peers, repeats):
    columns = []
    for size, steps in sizes.items():
        processes = [
            start(peers if foreign else sys.executable, command, size, steps)
            for _, foreign, command in entries
        ]
        rounds = [[ask(process) for process in processes] for _ in range(repeats)]
        for process in processes:
            process.communicate()
        # A peer that computed something else would not be a fair one.
        likelihoods = [process.log_likelihood / steps for process in processes]
        filters = [
            v for v, (*_, name) in zip(likelihoods, entries, strict=True) if "products" not in name
        ]
        if not np.ptp(filters) < tolerance:
            sys.exit(f"The log-likelihoods per step disagree: {filters}")
        times = [median(runs) / steps * 1e6 for runs in zip(*rounds, strict=True)]
        columns.append([f"{time:.0f} ({time / times[0]:.1f}×)" for time in times])

    print("| µs per observation |", " | ".join(f"N = {size:,}" for size in sizes), "|")
    print("|---" * (len(sizes) + 1) + "|")
    for (label, *_), *cells in zip(entries, *columns, strict=True):
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python with peers/requirements.txt")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=CASES, help="default: both")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else CASES:
        compare(*CASES[name], arguments.peers, arguments.repeats)
        print()


if __name__ == "__main__":
    main()
