"""Check the paper's convergence rate on the algorithm that its theorem covers.

The mean field h(θ) is the stationary mean of the gradient at a frozen θ. With steps c/√t, the
step-weighted average of ‖h‖² up to time t should be O(log t / √t).
"""

from functools import cache
from itertools import pairwise

import numpy as np
from _harness import Experiment, stack, subplots
from baselines.simulation import autoregression

import ovsmc

A, SU, SV = 0.8, 0.5, 1.2
START = {"A": 0.3, "Su": 1.0}
PARTICLES, BURN_IN = 20, 50
FACTORS = (0.02, 0.06, 0.2)


def simulate(steps, rng):
    return autoregression(A, SU, steps, rng) + rng.normal(0, SV, steps)


def block_ends(steps):
    """About five times in each decade."""
    return np.unique(np.geomspace(1, steps, round(5 * np.log10(steps)) + 1).round().astype(int))


@cache
def make_learners(c):
    """One with steps c/√t, and one that measures the gradient and never steps. They share θ."""
    import keras
    from baselines.modified_ovsmc import modified_ovsmc

    class Steps(keras.optimizers.schedules.LearningRateSchedule):
        def __call__(self, taken):
            return c / keras.ops.sqrt(keras.ops.cast(taken + 1, "float32"))

    model = ovsmc.models.LinearGaussian(A, 1.0, SU, SV, learn=START)
    proposal = ovsmc.proposals.GaussianMLP()
    learners = [modified_ovsmc(model, proposal, PARTICLES, rate) for rate in (Steps(), 0.0)]
    for learner in learners:
        learner.update(0.0)  # The first to see data draws the proposal's weights at each reset.
    return learners


def estimate_field(frozen, length, rng):
    """The mean gradient over a new record, at frozen parameters."""
    y = simulate(BURN_IN + length, rng)
    frozen.run(y[:BURN_IN])
    before = frozen.carried.total
    frozen.run(y[BURN_IN:], thin=length)
    return (frozen.carried.total - before) / length


def learn(c, steps, length, seed, run):
    rng, (learner, frozen) = np.random.default_rng([seed, run]), make_learners(c)
    learner.model.set_params(**START)
    for each in (frozen, learner):
        each.reset(seed=int(rng.integers(2**31)))
    y, rates = simulate(steps, rng), c / np.sqrt(np.arange(1, steps + 1))
    squares, weights = [], []

    def advance(time):
        if time > learner.steps:
            learner.run(y[learner.steps : time], thin=steps)

    try:
        for first, end in pairwise([0, *block_ends(steps)]):
            # One time from each block, drawn in proportion to its step, leaves the mean unbiased.
            weights.append(rates[first:end].sum())
            advance(rng.choice(np.arange(first, end), p=rates[first:end] / weights[-1]))
            # Squaring one estimate would add its variance. A product of independent ones does not.
            one, other = (estimate_field(frozen, length, rng) for _ in range(2))
            squares.append(one @ other)
        advance(steps)
    except ovsmc.FilterError:
        return {"average": np.full(len(block_ends(steps)), np.nan)}
    average = np.cumsum(np.multiply(weights, squares)) / np.cumsum(weights)
    return {"average": average, **learner.model.params()}


def rate(t):
    return np.log(t) / np.sqrt(t)


def draw(results, times, count):
    figure, axes = subplots(1, 2, height=3.2)
    late = times >= 10
    for c, runs in results.items():
        curves = stack(runs, "average")
        mean, error = curves.mean(axis=0), curves.std(axis=0) / np.sqrt(len(runs))
        for ax, kept, unit in ((axes[0, 0], times > 0, 1), (axes[0, 1], late, rate(times[late]))):
            ax.loglog(times[kept], mean[kept] / unit, label=f"c = {c}, {len(runs)} of {count} runs")
            low, high = ((mean + side * error)[kept] / unit for side in (-1, 1))
            ax.fill_between(times[kept], low, high, alpha=0.2)
    axes[0, 0].plot(times[late], rate(times[late]), "k--", label="log t / √t")
    axes[0, 0].set(xlabel="t", title="Step-weighted average of ‖h‖²")
    axes[0, 1].set(xlabel="t", title="The same, divided by log t / √t", yscale="linear", ylim=0)
    axes[0, 0].legend()
    return figure


def summarize(runs, times):
    mean, decade = stack(runs, "average").mean(axis=0), times >= times[-1] // 10
    return {
        "finite_runs": len(runs),
        "average": mean,
        "final_standard_error": stack(runs, "average")[:, -1].std() / np.sqrt(len(runs)),
        "slope_in_last_decade": np.polyfit(np.log(times[decade]), np.log(mean[decade]), 1)[0],
        **{name: stack(runs, name).mean() for name in START},
    }


def main():
    experiment = Experiment("mean_field", __doc__, runs=(10, 2))
    steps, length = (1000, 500) if experiment.quick else (100_000, 4000)
    shared, count = {"steps": steps, "length": length, "seed": experiment.seed}, experiment.runs
    runs = experiment.map(
        learn, [shared | {"c": c, "run": r} for c in FACTORS for r in range(count)]
    )
    # The theorem assumes bounded gradients. These are not, and a large first step can diverge.
    results = {}
    for c, run in zip(np.repeat(FACTORS, count), runs, strict=True):
        if np.isfinite(run["average"]).all():
            results.setdefault(c, []).append(run)

    times = block_ends(steps)
    experiment.save_figure(draw(results, times, count))
    numbers = {f"c={c}": summarize(runs, times) for c, runs in results.items()}
    experiment.save_numbers(shared | {"runs": count, "times": times} | numbers)


if __name__ == "__main__":
    main()
