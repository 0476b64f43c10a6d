"""How far below the exact maximum of the likelihood each online learner ends after one pass.

Every learner has its defaults. The real series are euro exchange rates under stochastic
volatility, as they are, in other units and with faults. The simulated ones have 5000 steps. Further
records show whether OnlineMLE's 95% intervals cover the truth.
"""

from functools import cache

import numpy as np
import pandas as pd
from _harness import Experiment, stack, subplots
from baselines import exact_cases
from baselines.quadrature import volatility_filter, volatility_maximum

import ovsmc

UNITS = {"as fractions": 0.01, "times 100": 100}
SIMULATED = ("local_level", "three_dimensions", "counts")
BATCH = 20  # Records that are kept together, so that a stopped run loses few.


@cache
def volatility_learner(method):
    return getattr(ovsmc, method)(ovsmc.models.StochasticVolatility())


def maximum(currency, steps):
    y = ovsmc.data.euro_returns(currency).to_numpy()[:steps]
    params, top = volatility_maximum(y, points=120)
    centre = np.array(list(params.values()))
    moves = np.diag([0.05 * (1 - centre[0]), *0.02 * centre[1:]])

    def second(a, b):
        corners = (centre + s * a + t * b for s, t in ((1, 1), (-1, -1), (1, -1), (-1, 1)))
        values = [volatility_filter(y, *corner, points=120)[0] for corner in corners]
        return np.dot(values, [1, 1, -1, -1]) / 4

    curvature = -np.array([[second(a, b) for a in moves] for b in moves])
    return {"top": top, "errors": np.sqrt(np.diag(np.linalg.inv(curvature))) * np.diag(moves)}


def real(method, currency, change, steps, seed):
    clean = ovsmc.data.euro_returns(currency).to_numpy()[:steps]
    unit = UNITS.get(change, 1)
    y, learner = clean * unit, volatility_learner(method)
    if change == "one 1e6":
        y[np.random.default_rng(seed).integers(steps)] = 1e6
    elif change == "500 missing":
        y[(start := np.random.default_rng(seed).integers(steps - 500)) : start + 500] = np.nan
    learner.model.set_params(alpha=0.9, sigma=0.3, beta=1.0)
    learner.reset(seed=seed)
    learner.run(y, progress=False)
    estimate = np.array(list(learner.model.params().values())) / [1, 1, unit]
    errors = list(learner.standard_errors().values()) if method == "OnlineMLE" else [np.nan] * 3
    return {"value": volatility_filter(clean, *estimate)[0], "errors": errors}


def simulated(method, name, steps, seed):
    case = getattr(exact_cases, name)(steps, np.random.default_rng(seed))
    getattr(ovsmc, method)(case.model, seed=seed).run(case.y, inputs=case.inputs, progress=False)
    return {"short": case.nats_short(case.flatten(case.model.params()))}


def coverage(first, count, steps, seed):
    scores, learner = [], None
    for number in range(first, first + count):
        case = exact_cases.noisy_autoregression(steps, np.random.default_rng([seed, number]))
        learner = learner or ovsmc.OnlineMLE(case.model)
        learner.model.set_params(A=0.3, Su=1.0, Sv=1.0)
        learner.reset(seed=seed + number)
        learner.run(case.y, progress=False)
        errors = case.flatten(learner.standard_errors())
        scores.append((case.flatten(learner.model.params()) - case.truth) / errors)
    return {"scores": scores}


def draw(table):
    figure, ((ax,),) = subplots(1, 1, height=3.6)
    names = list(table["case"].unique())
    for k, (method, rows) in enumerate(table.groupby("method", sort=False)):
        places = rows["case"].map(names.index) + 0.15 * (k - 1)
        ax.plot(rows["short"].clip(0.01), places, "o", alpha=0.7, label=method)
    ax.set_yticks(range(len(names)), [name.replace("_", " ") for name in names])
    ax.set(xscale="log", xlabel="nats below the maximum after one pass")
    ax.invert_yaxis()
    ax.legend(frameon=False)
    return figure


def main():
    experiment = Experiment("one_pass", __doc__, runs=(5, 1))
    quick, seeds = experiment.quick, [experiment.seed + i for i in range(experiment.runs)]
    currencies, steps = (["JPY"], 600) if quick else (["USD", "JPY", "GBP"], 6657)
    others = [] if quick else [("RML", seeds[0]), ("OVSMC", seeds[0])]
    learners = [("OnlineMLE", seed) for seed in seeds] + others
    found = experiment.map(maximum, [{"currency": c, "steps": steps} for c in currencies])
    exact, rows, ratios = dict(zip(currencies, found, strict=True)), [], []

    jobs = [(method, c, "", seed) for method, seed in learners for c in currencies]
    for change in (*UNITS, "one 1e6", "500 missing"):
        chosen = currencies if change in UNITS else currencies[:1]
        jobs += [("OnlineMLE", c, change, seed) for c in chosen for seed in seeds[:2]]
    keys = "method", "currency", "change", "seed"
    runs = experiment.map(real, [dict(zip(keys, job, strict=True), steps=steps) for job in jobs])
    for (method, currency, change, _), run in zip(jobs, runs, strict=True):
        rows.append((change or currency, method, exact[currency]["top"] - run["value"]))
        if method == "OnlineMLE" and not change:
            ratios.append(run["errors"] / exact[currency]["errors"])

    for name in SIMULATED[: 0 if quick else 3]:
        shared = {"name": name, "steps": 5000}
        runs = experiment.map(simulated, [shared | {"method": m, "seed": s} for m, s in learners])
        rows += [(name, m, run["short"]) for (m, _), run in zip(learners, runs, strict=True)]

    count, batches, steps = (2, 1, 200) if quick else (BATCH, 5, 1000)
    shared = {"count": count, "steps": steps, "seed": experiment.seed}
    runs = experiment.map(coverage, [shared | {"first": i * count} for i in range(batches)])
    scores = np.concatenate(stack(runs, "scores"))

    table = pd.DataFrame(rows, columns=["case", "method", "short"]).astype({"short": float})
    summary = table.groupby(["case", "method"], sort=False)["short"].agg(["size", "median", "max"])
    numbers = {
        "error_ratios": [np.min(ratios), np.max(ratios)],
        "records": len(scores),
        "covered": (np.abs(scores) < 1.96).sum(axis=0),
        "undetermined": np.isnan(scores).sum(axis=0),
    }
    print(summary.round(2), numbers, sep="\n")
    experiment.save_figure(draw(table))
    experiment.save_numbers(numbers | {"table": summary.reset_index().to_dict("records")})


if __name__ == "__main__":
    main()
