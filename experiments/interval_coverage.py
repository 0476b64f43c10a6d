"""How often the 95% intervals of `fit` cover the truth, over simulated records.

The model is the one-dimensional linear Gaussian one, and every fit starts far from the truth.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from _harness import Experiment, subplots
from baselines.simulation import autoregression
from scipy import stats

import ovsmc

TRUTH = {"A": 0.8, "Su": 0.5, "Sv": 0.5}
BATCH = 20  # Records that are kept together, so that a stopped run loses few.


def make_model():
    return ovsmc.models.LinearGaussian(0.3, 1.0, 1.0, 1.0)


def fit_records(first, count, steps, seed):
    table = {}
    for number in range(first, first + count):
        rng = np.random.default_rng([seed, number])
        states = autoregression(TRUTH["A"], TRUTH["Su"], steps, rng)
        table[number] = states + rng.normal(0, TRUTH["Sv"], steps)

    # This process is already one of the experiment's workers.
    with ThreadPoolExecutor(1) as executor, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        fits = ovsmc.fit_many(
            make_model, pd.DataFrame(table), executor=executor, progress=False, seed=seed
        )
    errors = [f"{name}_se" for name in TRUTH]
    return {"estimate": fits[list(TRUTH)], "error": fits[errors], "converged": fits["converged"]}


def draw(estimates, errors, covered):
    figure, axes = subplots(1, len(TRUTH), height=3.4, sharey=True)
    for k, (ax, (name, truth)) in enumerate(zip(axes[0], TRUTH.items(), strict=True)):
        order = np.argsort(estimates[:, k])
        middle, half, ranks = estimates[order, k], 1.96 * errors[order, k], np.arange(len(order))
        ax.hlines(ranks, middle - half, middle + half, np.where(covered[order, k], "C0", "C3"))
        ax.plot(middle, ranks, "k.", ms=3)
        ax.axvline(truth, color="k", ls=":")
        ax.set(xlabel=name, title=f"{covered[:, k].sum()} of {len(order)} cover the truth")
    axes[0, 0].set_ylabel("records, sorted by estimate")
    return figure


def main():
    experiment = Experiment("interval_coverage", __doc__, runs=(40, 1))
    total, steps = experiment.runs, 100 if experiment.quick else 500
    batches = [
        {
            "first": first,
            "count": min(BATCH, total - first),
            "steps": steps,
            "seed": experiment.seed,
        }
        for first in range(0, total, BATCH)
    ]
    runs = experiment.map(fit_records, batches)
    estimates, errors, converged = (
        np.concatenate([run[key] for run in runs]) for key in ("estimate", "error", "converged")
    )
    # A fit that gives no interval counts as a miss.
    covered = np.abs(estimates - list(TRUTH.values())) <= 1.96 * errors
    counts = dict(zip(TRUTH, covered.sum(axis=0).tolist(), strict=True))
    tests = {name: stats.binomtest(count, total, 0.95).pvalue for name, count in counts.items()}
    experiment.save_figure(draw(estimates, errors, covered))
    numbers = {"records": total, "converged": converged.sum(), "covered": counts}
    experiment.save_numbers(numbers | {"binomial_p_value": tests})


if __name__ == "__main__":
    main()
