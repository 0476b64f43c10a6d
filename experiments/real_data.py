"""OVSMC, RML and fit beside the exact maximum of the likelihood, on three euro exchange rates.

The model is stochastic volatility, from its default values. The online learners repeat the record,
and their estimate is the mean over the last half of the passes. Quadrature judges every estimate.
"""

from functools import cache

import numpy as np
import pandas as pd
from _harness import Experiment, subplots
from baselines.quadrature import volatility_filter, volatility_maximum

import ovsmc

ONLINE = {"OVSMC": "C1", "RML": "C0", "OVSMC, lag=64": "C3"}
START = {"alpha": 0.9, "sigma": 0.3, "beta": 1.0}


def returns(currency, steps):
    return ovsmc.data.euro_returns(currency).to_numpy()[:steps]


@cache
def make_learner(method):
    model = ovsmc.models.StochasticVolatility()
    return ovsmc.RML(model) if method == "RML" else ovsmc.OVSMC(model, lag=64 * ("lag" in method))


def online(method, currency, steps, passes, seed):
    y, learner, means = returns(currency, steps), make_learner(method), []
    learner.model.set_params(**START)
    learner.reset(seed=seed)
    for _ in range(passes):
        learner.restart()
        means.append([path.mean() for path in learner.run(y, progress=False).params.values()])
    return {"path": means, "estimate": np.mean(means[passes // 2 :], axis=0)}


def fitted(currency, steps, seed):
    model = ovsmc.models.StochasticVolatility(**START)
    fit = ovsmc.fit(model, returns(currency, steps), progress=False, seed=seed)
    errors = list(fit.standard_errors.values())
    return {"estimate": list(fit.params.values()), "errors": errors, "converged": fit.converged}


def exact(currency, steps):
    return {"estimate": list(volatility_maximum(returns(currency, steps))[0].values())}


def draw(results, currencies):
    figure, axes = subplots(len(currencies), 3, height=2.1, sharex=True)
    for row, currency in zip(axes, currencies, strict=True):
        fit, best = results[currency, "fit"], results[currency, "exact"]["estimate"]
        for k, (ax, name) in enumerate(zip(row, START, strict=True)):
            for method, color in ONLINE.items():
                if (currency, method) in results:
                    path = results[currency, method]["path"][:, k]
                    ax.plot(np.arange(1, len(path) + 1), path, color=color, label=method)
            ends = fit["estimate"][k] + np.array([-1.96, 1.96]) * fit["errors"][k]
            ax.axhspan(*np.nan_to_num(ends, nan=fit["estimate"][k]), color="C2", alpha=0.2, lw=0)
            ax.axhline(fit["estimate"][k], color="C2", label="fit, with its 95% interval")
            ax.axhline(best[k], color="k", ls=":", label="exact maximum")
            ax.set(ylabel=name, title=f"EUR/{currency}" if k == 1 else "")
    for ax in axes[-1]:
        ax.set_xlabel("passes over the record")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main():
    experiment = Experiment("real_data", __doc__)
    quick, seed = experiment.quick, experiment.seed
    currencies, steps, passes = (["JPY"], 400, 4) if quick else (["USD", "JPY", "GBP"], 6657, 30)
    methods = {"exact": (exact, {}), "fit": (fitted, {"seed": seed})}
    for method in list(ONLINE)[: 1 if quick else None]:
        methods[method] = online, {"method": method, "passes": passes, "seed": seed}
    results = {}
    for method, (function, settings) in methods.items():
        runs = experiment.map(
            function, [settings | {"currency": c, "steps": steps} for c in currencies]
        )
        results |= {(currency, method): run for currency, run in zip(currencies, runs, strict=True)}

    rows = []
    for currency in currencies:
        y = returns(currency, steps)
        top = volatility_filter(y, *results[currency, "exact"]["estimate"])[0]
        for method in methods:
            estimate = results[currency, method]["estimate"]
            row = {"series": currency, "method": method} | dict(zip(START, estimate, strict=True))
            rows.append(row | {"nats_short": top - volatility_filter(y, *estimate)[0]})
    print(pd.DataFrame(rows).round(4).to_string(index=False))
    experiment.save_figure(draw(results, currencies))
    experiment.save_numbers({"table": rows, "fits": {c: results[c, "fit"] for c in currencies}})


if __name__ == "__main__":
    main()
