"""Learn A and Su of a one-dimensional linear Gaussian model, and a proposal with them.

Draws the learning curves, the learned proposal's densities and the effective sample size (ESS).
"""

from functools import cache

import numpy as np
from _harness import Experiment, band, stack, subplots
from baselines.simulation import autoregression

import ovsmc

TRUTH = {"A": 0.8, "Su": 0.5}
NOISES = (0.2, 1.2)
COLORS = {"learned": "C0", "bootstrap": "C1", "locally optimal": "C2"}
# A previous state, and the observation's distance from its prediction in standard deviations.
PAIRS = np.array([[0.0, 0.0], [-1.0, 1.0], [1.0, -2.0], [0.0, 6.0]])
POINTS = 100  # On each curve.


def observations(Sv):
    return TRUTH["A"] * PAIRS[:, 0] + np.hypot(TRUTH["Su"], Sv) * PAIRS[:, 1]


@cache
def make_learner(proposal, particles):
    kinds = ovsmc.proposals.GaussianMLP, ovsmc.proposals.Bootstrap, ovsmc.proposals.LocallyOptimal
    model = ovsmc.models.LinearGaussian(**TRUTH, B=1.0, Sv=1.0, learn=TRUTH)
    kind = dict(zip(COLORS, kinds, strict=True))[proposal]
    return ovsmc.OVSMC(model, kind(), num_particles=particles)


def learn(proposal, Sv, particles, steps, seed, run):
    rng = np.random.default_rng([seed, run, NOISES.index(Sv)])
    start = {"A": rng.uniform(0.05, 0.95), "Su": rng.uniform(0.1, 1.5)}
    y = autoregression(TRUTH["A"], TRUTH["Su"], steps, rng) + rng.normal(0, Sv, steps)
    learner = make_learner(proposal, particles)
    learner.model.set_params(**start, Sv=Sv)
    learner.reset(seed=int(rng.integers(2**31)))
    history = learner.run(y, progress=False)

    result = {k: np.r_[start[k], history.params[k].reshape(POINTS, -1)[:, -1]] for k in TRUTH}
    result["ess"] = history.ess.reshape(POINTS, -1).mean(axis=1)
    if proposal == "learned":
        pairs = np.float32([PAIRS[:, 0], observations(Sv)]).T
        laws = [learner.proposal.transition(None, x[None, None], y[None]) for x, y in pairs]
        result["laws"] = np.squeeze([[law.mean(), law.stddev()] for law in laws])
    return result | {"guarded": history.guarded_updates}


def exact_laws(Sv):
    """The mean and standard deviation at each pair, of the two proposals that are not learned."""
    prior, Su = TRUTH["A"] * PAIRS[:, 0], TRUTH["Su"]
    gain = Su**2 / (Su**2 + Sv**2)
    optimal = prior + gain * (observations(Sv) - prior)
    return {
        "bootstrap": np.c_[prior, np.full_like(prior, Su)],
        "locally optimal": np.c_[optimal, np.full_like(prior, Sv * np.sqrt(gain))],
    }


def draw_curves(results, steps):
    figure, axes = subplots(1, 2, height=3.2, sharey=True)
    for ax, Sv in zip(axes[0], NOISES, strict=True):
        for (name, truth), color in zip(TRUTH.items(), ("C0", "C3"), strict=True):
            curves = stack(results["learned", Sv], name)
            band(ax, np.linspace(0, steps, POINTS + 1), curves, color, name)
            ax.axhline(truth, color="black", ls=":", lw=1)
        ax.set(title=f"Sv = {Sv}", xlabel="observations")
    axes[0, 0].legend()
    return figure


def draw_densities(results):
    figure, axes = subplots(2, len(PAIRS), height=2.2)
    for row, Sv in zip(axes, NOISES, strict=True):
        runs = results["learned", Sv]
        typical = runs[np.argsort(final_ess(runs))[len(runs) // 2]]
        laws = {"learned": typical["laws"]} | exact_laws(Sv)
        for i, (ax, y) in enumerate(zip(row, observations(Sv), strict=True)):
            means, scales = np.transpose([law[i] for law in laws.values()])
            grid = np.linspace(min(means - 3 * scales), max(means + 3 * scales), 300)
            for name, mean, scale in zip(laws, means, scales, strict=True):
                density = np.exp(-0.5 * ((grid - mean) / scale) ** 2) / (scale * np.sqrt(2 * np.pi))
                ax.plot(grid, density, "-" if name == "learned" else "--", c=COLORS[name])
            ax.set_title(f"x = {PAIRS[i, 0]:g}, y = {y:.2f}", fontsize="medium")
        row[0].set_ylabel(f"density, Sv = {Sv}")
    figure.legend(list(COLORS), loc="outside lower center", ncols=3)
    return figure


def draw_ess(results, steps):
    figure, axes = subplots(1, 2, height=3.0, sharey=True)
    times = (np.arange(POINTS) + 0.5) * steps / POINTS
    for (proposal, Sv), runs in results.items():
        ax = axes[0, NOISES.index(Sv)]
        band(ax, times, stack(runs, "ess"), COLORS[proposal], proposal)
        ax.set(title=f"Sv = {Sv}", xlabel="observations", ylim=(0, 1))
    axes[0, 0].set_ylabel("ESS / N")
    axes[0, 1].legend(loc="lower right")
    return figure


def final_ess(runs):
    return stack(runs, "ess")[:, -POINTS // 10 :].mean(axis=1)


def summarize(results, Sv, steps):
    runs, numbers = results["learned", Sv], {}
    for name, truth in TRUTH.items():
        curves = stack(runs, name)
        far = np.abs(curves - truth).mean(axis=0) > 0.05
        numbers[name] = {
            "mean": curves[:, -1].mean(),
            "std": curves[:, -1].std(),
            "steps_to_mean_error_0.05": np.nan if far[-1] else far.argmin() * steps / POINTS,
        }
    errors = stack(runs, "laws") - exact_laws(Sv)["locally optimal"]
    return numbers | {
        "ess": {proposal: final_ess(results[proposal, Sv]).mean() for proposal in COLORS},
        "learned_ess_quantiles_0_5_50_95": np.quantile(final_ess(runs), [0, 0.05, 0.5, 0.95]),
        "median_learned_less_optimal_mean_and_std": np.median(errors, axis=0),
        "guarded_updates": stack(runs, "guarded").sum(),
        "cpu_seconds_per_run": np.median(stack(runs, "cpu_seconds")),
    }


def main():
    experiment = Experiment("linear_gaussian", __doc__, runs=(100, 3))
    particles, steps = (100, 5000) if experiment.quick else (10_000, 50_000)
    shared = {"particles": particles, "steps": steps, "seed": experiment.seed}
    results = {}
    for proposal in COLORS:
        count = experiment.runs if proposal == "learned" else 1
        settings = [{"Sv": Sv, "run": run} for run in range(count) for Sv in NOISES]
        runs = experiment.map(learn, [shared | each | {"proposal": proposal} for each in settings])
        results |= {(proposal, Sv): runs[i :: len(NOISES)] for i, Sv in enumerate(NOISES)}

    experiment.save_figure(draw_curves(results, steps), "curves")
    experiment.save_figure(draw_densities(results), "proposals")
    experiment.save_figure(draw_ess(results, steps), "ess")
    numbers = {f"Sv={Sv}": summarize(results, Sv, steps) for Sv in NOISES}
    experiment.save_numbers(shared | {"runs": experiment.runs} | numbers)


if __name__ == "__main__":
    main()
