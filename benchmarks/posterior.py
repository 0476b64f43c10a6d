"""Effective draws a second from the posterior of stochastic volatility, against R's stochvol.

The priors are those of Kim, Shephard and Chib (1998). stochvol needs R (conda-forge: r-stochvol),
and is left out without it. A later call reuses the compiled code, but traces the model again.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

import ovsmc

PRIORS = {
    "alpha": tfd.TransformedDistribution(tfd.Beta(20.0, 1.5), tfb.Shift(-1.0)(tfb.Scale(2.0))),
    "sigma": tfd.TransformedDistribution(tfd.InverseGamma(2.5, 0.025), tfb.Power(0.5)),
    "beta": tfd.LogNormal(0.0, 10**0.5 / 2),
}


def ours(y, count, seed):
    """The effective size, the wall and processor seconds, and the means."""
    model, began = ovsmc.models.StochasticVolatility(), (time.perf_counter(), time.process_time())
    post = ovsmc.posterior(model, y, PRIORS, num_draws=count, seed=seed, progress=False)
    seconds = time.perf_counter() - began[0], time.process_time() - began[1]
    draws = post.draws["alpha"], post.draws["sigma"], np.log(post.draws["beta"])
    return post.effective_size, *seconds, *np.mean(draws, axis=1)


def stochvol(y):
    check = ["Rscript", "-e", "library(stochvol)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "returns.txt", y)
        script = Path(__file__).with_name("peers") / "with_stochvol.R"
        output = subprocess.run(["Rscript", script, path], capture_output=True, check=True).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clock", choices=["wall", "processor"], default="wall")
    parser.add_argument("--file", help="A CSV with returns in percent in its last column.")
    arguments = parser.parse_args()
    table = pd.read_csv(arguments.file) if arguments.file else None
    y = ovsmc.data.euro_returns("USD")[-945:] if table is None else table.iloc[:, -1]
    y = (y - y.mean()).to_numpy()

    peer, clock = stochvol(y), 1 if arguments.clock == "wall" else 2
    runs = {"stochvol, 30 000 draws": peer} if peer else {}
    runs["`posterior`, first call"] = ours(y, 1000, 0)
    runs["Later calls, the mean of three"] = np.mean([ours(y, 1000, s) for s in (1, 2, 3)], axis=0)
    runs["A later call, 10 000 draws"] = ours(y, 10_000, 4)
    print("| | Effective draws | Seconds | A second | Ratio | alpha, sigma, log(beta) |")
    print("|---" * 6 + "|")
    for name, run in runs.items():
        rate = run[0] / run[clock]
        ratio = f"{rate / (peer[0] / peer[clock]):.2g}" if peer else ""
        means = ", ".join(f"{mean:.4f}" for mean in run[3:])
        print(f"| {name} | {run[0]:.0f} | {run[clock]:.1f} | {rate:.0f} | {ratio} | {means} |")


if __name__ == "__main__":
    main()
