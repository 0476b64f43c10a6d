"""Time per observation of this library and its peers, each in its own process, interleaved."""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median

SIZES = {1000: 2000, 10_000: 400}  # Particles, and the steps of one timed run.
# The label, whether it needs the peers' environment, and its script with arguments.
ENTRIES = [
    ("ovsmc `OVSMC`", False, "with_ovsmc.py OVSMC multinomial"),
    ("ovsmc `OVSMC`, systematic resampling", False, "with_ovsmc.py OVSMC systematic"),
    ("ovsmc `RML`", False, "with_ovsmc.py RML multinomial"),
    ("OVSMC as a plain JAX scan", True, "with_jax.py"),
    ("OVSMC as one `tf.function` call an observation", False, "with_tf_function.py"),
    ("`particles` bootstrap filter (no learning)", True, "with_particles.py"),
    ("TFP bootstrap filter (no learning)", False, "with_tfp.py"),
]
if shutil.which("cc"):
    ENTRIES.insert(3, ("C, systematic: the N-particle half alone", False, "with_c.py"))


def start(python, command, size, steps, settings=None):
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
    if process.stdout.readline() != "ready\n":
        sys.exit(f"This failed: {' '.join(map(str, process.args))}")
    return process


def ask(process):
    print(file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python with peers/requirements.txt")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()

    columns = []
    for size, steps in SIZES.items():
        processes = [
            start(arguments.peers if foreign else sys.executable, command, size, steps)
            for _, foreign, command in ENTRIES
        ]
        rounds = [[ask(process) for process in processes] for _ in range(arguments.repeats)]
        for process in processes:
            process.communicate()
        # A peer that computed something else would not be a fair one.
        likelihoods = [log_likelihood / steps for _, log_likelihood in rounds[0]]
        if not max(likelihoods) - min(likelihoods) < 0.03:
            sys.exit(f"The log-likelihoods per step disagree: {likelihoods}")
        times = [median(run[0] for run in runs) / steps * 1e6 for runs in zip(*rounds, strict=True)]
        columns.append([f"{time:.0f} ({time / times[0]:.1f}×)" for time in times])

    print("| µs per observation |", " | ".join(f"N = {size:,}" for size in SIZES), "|")
    print("|---" * (len(SIZES) + 1) + "|")
    for (label, *_), *cells in zip(ENTRIES, *columns, strict=True):
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
