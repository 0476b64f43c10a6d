"""Learn a stochastic volatility model from 27 starts: OVSMC beside PaRIS-based RML.

Draws the learning curves, and the time of a step at several numbers of particles.
"""

import time
from functools import cache
from itertools import product

import numpy as np
from _harness import Experiment, stack, subplots
from baselines.simulation import autoregression

import ovsmc

TRUTH = {"alpha": 0.975, "sigma": 0.165, "beta": 0.641}
STARTS = list(product((0.6, 0.8, 0.95), (0.1, 0.3, 0.6), (0.3, 0.8, 1.5)))
# The first two are the paper's pair. The third differs from OVSMC in its gradient alone.
METHODS = {
    "OVSMC": ("OVSMC", "GaussianMLP"),
    "RML": ("RML", "Bootstrap"),
    "RML with OVSMC's proposal": ("RML", "GaussianMLP"),
}
PAIR = list(METHODS)[:2]
POINTS = 300  # On each curve.


def simulate(steps, rng):
    x = autoregression(TRUTH["alpha"], TRUTH["sigma"], steps, rng)
    return rng.normal(0, TRUTH["beta"] * np.exp(x / 2))


@cache
def make_learner(method, particles):
    learner, proposal = METHODS[method]
    parts = ovsmc.models.StochasticVolatility(), getattr(ovsmc.proposals, proposal)()
    return getattr(ovsmc, learner)(*parts, num_particles=particles)


def learn(method, start, particles, steps, seed, run):
    rng = np.random.default_rng([seed, run])
    start, learner = dict(zip(TRUTH, start, strict=True)), make_learner(method, particles)
    learner.model.set_params(**start)
    learner.reset(seed=int(rng.integers(2**31)))
    history = learner.run(simulate(steps, rng), thin=steps // POINTS, progress=False)
    curves = {name: np.r_[start[name], history.params[name]] for name in TRUTH}
    return curves | {"ess": history.ess[-POINTS // 3 :].mean()}


def time_steps(methods, particles, steps, seed):
    """CPU microseconds a step. The methods take turns, so that they meet the same load."""
    y = simulate(steps, np.random.default_rng(seed))
    seconds = {method: [] for method in methods}
    for _, method in product(range(6), methods):
        learner = make_learner(method, particles)
        learner.model.set_params(**TRUTH)
        learner.reset(seed=seed)
        learner.update(y[0])  # A stream's first step is not compiled.
        began = time.process_time()
        learner.run(y, progress=False)
        seconds[method].append(time.process_time() - began)
    # The first turn compiles.
    return {"microseconds": [1e6 * np.median(seconds[m][1:]) / steps for m in methods]}


def draw_curves(results, steps):
    figure, axes = subplots(2, 3, height=2.4, sharex=True, sharey="col")
    for row, (method, runs), color in zip(axes, results.items(), ("C0", "C1"), strict=True):
        for ax, (name, truth) in zip(row, TRUTH.items(), strict=True):
            ax.plot(np.linspace(0, steps / 1000, POINTS + 1), stack(runs, name).T, c=color, lw=0.5)
            ax.axhline(truth, color="black", ls=":", lw=1)
            ax.set_title(f"{method}: {name}")
    figure.supxlabel("thousands of observations", fontsize="medium")
    return figure


def draw_times(sizes, times):
    figure, axes = subplots(1, 2, height=2.6, sharex=True)
    for method, values in times.items():
        axes[0, 0].loglog(sizes, values, "o-", label=method)
        axes[0, 1].semilogx(sizes, values / times["OVSMC"], "o-")
    axes[0, 0].set(xlabel="particles", ylabel="CPU microseconds a step")
    axes[0, 1].set(xlabel="particles", ylabel="time / OVSMC's time", ylim=(0, None))
    axes[0, 0].legend()
    return figure


def summarize(runs, steps):
    numbers = {}
    for name, truth in TRUTH.items():
        curves = stack(runs, name)
        late, crossed = curves[:, -POINTS // 3 :], (curves - truth) * (curves[:, :1] - truth) <= 0
        arrival = np.where(crossed.any(axis=1), crossed.argmax(axis=1) * steps / POINTS, np.inf)
        numbers[name] = {
            "mean": late.mean(),
            "standard_error": late.mean(axis=1).std() / np.sqrt(len(runs)),
            "rms_error": np.sqrt(np.mean((late - truth) ** 2)),
            "std_within_runs": late.std(axis=1).mean(),
            "median_steps_to_reach_truth": np.median(arrival),
        }
    return numbers | {key: np.median(stack(runs, key)) for key in ("ess", "cpu_seconds")}


def main():
    experiment = Experiment("stochastic_volatility", __doc__, runs=(len(STARTS), 3))
    particles, steps = 1000, 150_000
    sizes, timed, work = (100, 1000, 10_000), list(METHODS), 10**7
    if experiment.quick:
        particles, steps, sizes, timed, work = 100, 6000, (100,), PAIR, 10**5
    shared = {"particles": particles, "steps": steps, "seed": experiment.seed}
    # A stride of 13 visits every start, and spreads the first few over the grid.
    starts = [STARTS[13 * run % len(STARTS)] for run in range(experiment.runs)]
    settings = [shared | {"start": start, "run": run} for run, start in enumerate(starts)]
    results = {m: experiment.map(learn, [each | {"method": m} for each in settings]) for m in PAIR}
    settings = [{"particles": size, "steps": min(work // size, 10_000)} for size in sizes]
    timings = experiment.map(
        time_steps, [each | {"methods": timed, "seed": experiment.seed} for each in settings]
    )
    times = dict(zip(timed, stack(timings, "microseconds").T, strict=True))

    experiment.save_figure(draw_curves(results, steps), "curves")
    experiment.save_figure(draw_times(sizes, times), "times")
    numbers = {method: summarize(runs, steps) for method, runs in results.items()}
    numbers["cpu_microseconds_per_step"] = {"particles": sizes} | times
    experiment.save_numbers(shared | {"runs": len(starts)} | numbers)


if __name__ == "__main__":
    main()
