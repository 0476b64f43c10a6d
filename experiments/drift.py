"""How OVSMC and RML follow a parameter that jumps, and one that drifts, at several step sizes.

The model is the one-dimensional linear Gaussian one. Its A changes, and is all that is unknown.
"""

from functools import cache

import numpy as np
from _harness import Experiment, stack, subplots
from baselines.simulation import autoregression

import ovsmc

SU, SV, HIGH, LOW = 0.5, 1.2, 0.9, 0.6
METHODS = ("OVSMC", "RML")
CHANGES = ("jump", "drift")
RATES = (3e-4, 1e-3, 3e-3, 1e-2)
POINTS = 1000  # On each curve.


def true_path(change, steps):
    """A is steady for the first quarter, while the proposal learns. Then it falls and returns."""
    phase = np.maximum(np.arange(steps) / steps - 0.25, 0) / 0.75
    depth = (phase > 0) & (phase <= 0.5) if change == "jump" else np.sin(np.pi * phase) ** 2
    return HIGH + (LOW - HIGH) * depth


@cache
def make_learner(method, particles):
    import keras

    adam = keras.optimizers.Adam()
    model = ovsmc.models.LinearGaussian(HIGH, 1.0, SU, SV, learn="A")
    options = {"num_particles": particles, "model_optimizer": adam}
    return getattr(ovsmc, method)(model, ovsmc.proposals.GaussianMLP(), **options), adam


def follow(method, change, rate, particles, steps, seed, run):
    rng = np.random.default_rng([seed, run])
    y = autoregression(true_path(change, steps), SU, steps, rng) + rng.normal(0, SV, steps)
    learner, adam = make_learner(method, particles)
    learner.model.set_params(A=HIGH)
    learner.reset(seed=int(rng.integers(2**31)))
    adam.learning_rate = rate
    return {"A": learner.run(y, thin=steps // POINTS, progress=False).params["A"]}


def draw(results, truths, times):
    figure, axes = subplots(len(CHANGES), 3, height=2.6)
    for row, change in zip(axes, CHANGES, strict=True):
        for ax, method, style in zip(row, METHODS, ("ko-", "ks--"), strict=False):
            cases = [results[method, change, rate] for rate in RATES]
            for rate, runs in reversed(list(zip(RATES, cases, strict=True))):
                ax.plot(times, stack(runs, "A").mean(axis=0), lw=1, label=f"rate {rate:g}")
            ax.plot(times, truths[change], "k:", label="truth")
            ax.set(title=f"{method}, {change}", ylim=(0.4, 1.0), xlabel="observations", ylabel="A")
            errors = [rms_errors(runs, truths[change]).mean() for runs in cases]
            row[2].semilogx(RATES, errors, style, label=method, mfc="white")
        row[2].set(title=f"RMS error, {change}", xlabel="rate", ylim=(0, None))
    axes[0, 2].legend()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def rms_errors(runs, truth):
    """Each run's error, from the first change on."""
    return np.sqrt(np.mean((stack(runs, "A") - truth)[:, POINTS // 4 :] ** 2, axis=1))


def summarize(runs, change, truth, times):
    errors = rms_errors(runs, truth)
    numbers = {"rms_error": errors.mean(), "standard_error": errors.std() / np.sqrt(len(runs))}
    if change == "jump":
        below = stack(runs, "A").mean(axis=0) < (HIGH + LOW) / 2
        fallen = np.flatnonzero(below & (truth < HIGH))
        jump = times[POINTS // 4 - 1]
        numbers["steps_to_half_the_fall"] = times[fallen[0]] - jump if len(fallen) else np.nan
    return numbers


def main():
    experiment = Experiment("drift", __doc__, runs=(10, 2))
    particles, steps = (100, 2000) if experiment.quick else (1000, 20_000)
    shared = {"particles": particles, "steps": steps, "seed": experiment.seed}
    results = experiment.grid(follow, shared, method=METHODS, change=CHANGES, rate=RATES)

    times = np.arange(1, POINTS + 1) * (steps // POINTS)
    truths = {change: true_path(change, steps)[times - 1] for change in CHANGES}
    experiment.save_figure(draw(results, truths, times))
    numbers = {
        f"{method}, {change}, {rate:g}": summarize(runs, change, truths[change], times)
        for (method, change, rate), runs in results.items()
    }
    experiment.save_numbers(shared | {"runs": experiment.runs} | numbers)


if __name__ == "__main__":
    main()
