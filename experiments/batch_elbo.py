"""Learn a proposal for one record in ten dimensions: batch VSMC, and OVSMC on the repeated record.

Draws each sweep's evidence lower bound (ELBO) beside the exact log-likelihood.
"""

from functools import cache

import numpy as np
from _harness import Experiment, stack, subplots

import ovsmc

DIM, STEPS, PARTICLES = 10, 101, 5
A = 0.42 ** (np.abs(np.subtract.outer(range(DIM), range(DIM))) + 1)
SU, SV = 1.0, 0.5
KINDS = ("sparse", "dense")
RATES = (1e-2, 1e-3, 1e-4)
COLORS = {"OVSMC": "C0", "VSMC": "C1"}


def make_model(B):
    return ovsmc.models.LinearGaussian(A, B, SU, SV, initial_scale=1.0, learn=())


def make_record(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    B = np.eye(DIM) if kind == "sparse" else rng.normal(size=(DIM, DIM))
    states = [rng.normal(size=DIM)]
    while len(states) < STEPS:
        states.append(A @ states[-1] + rng.normal(0, SU, DIM))
    return B, states @ B.T + rng.normal(0, SV, (STEPS, DIM))


@cache
def make_learner(method):
    import keras

    adam = keras.optimizers.Adam()
    parts = make_model(np.eye(DIM)), ovsmc.proposals.GaussianMLP(16, 16)
    if method == "VSMC":
        return ovsmc.VSMC(*parts, num_particles=PARTICLES, optimizer=adam), adam
    sizes = {"num_particles": PARTICLES, "num_proposal_particles": PARTICLES}
    return ovsmc.OVSMC(*parts, **sizes, proposal_optimizer=adam), adam


def learn(method, kind, rate, sweeps, seed, run):
    B, y = make_record(kind, seed)
    learner, adam = make_learner(method)
    learner.model.set_params(B=B)
    learner.reset(seed=1000 * seed + run)  # Both methods start from the same networks.
    adam.learning_rate = rate
    if method == "VSMC":
        return {"elbo": learner.run(y, sweeps=sweeps, progress=False).elbo, "guarded": 0}
    elbo, guarded = [], 0
    for _ in range(sweeps):
        learner.restart()
        history = learner.run(y, progress=False)
        elbo.append(history.log_likelihood)
        guarded += history.guarded_updates
    return {"elbo": elbo, "guarded": guarded}


def draw(results, exact):
    figure, axes = subplots(len(KINDS), len(RATES), sharex=True, sharey="row")
    for (method, kind, rate), runs in results.items():
        ax, elbo = axes[KINDS.index(kind), RATES.index(rate)], stack(runs, "elbo")
        lines = ax.plot(np.arange(elbo.shape[1]) + 1, -elbo.T, c=COLORS[method], lw=0.4, alpha=0.6)
        lines[0].set_label(method)
        ax.set(title=f"{kind} B, rate {rate:g}", xscale="log", yscale="log")
    for row, kind in zip(axes, KINDS, strict=True):
        for ax in row:
            ax.axhline(-exact[kind], color="black", ls="--", lw=1, label="Kalman")
        row[0].set_ylabel("−ELBO")
        row[0].invert_yaxis()
    for ax in axes[-1]:
        ax.set_xlabel("sweeps")
    for line in axes[0, 0].legend(loc="lower right").get_lines():
        line.set(linewidth=1.5, alpha=1)
    return figure


def summarize(runs, exact):
    gaps = exact - stack(runs, "elbo")
    marks = sorted({m for m in (100, 500, gaps.shape[1]) if m <= gaps.shape[1]})
    return {
        # Over the last twentieth of the sweeps so far, since one sweep is noisy.
        "nats_below_kalman": {m: gaps[:, m - m // 20 : m].mean() for m in marks},
        "final_std_between_sweeps": gaps[:, -50:].std(axis=1).mean(),
        "guarded_updates": stack(runs, "guarded").sum(),
        "cpu_seconds_per_run": np.median(stack(runs, "cpu_seconds")),
    }


def main():
    experiment = Experiment("batch_elbo", __doc__, runs=(5, 1))
    shared = {"sweeps": 100 if experiment.quick else 1000, "seed": experiment.seed}
    results = experiment.grid(learn, shared, method=COLORS, kind=KINDS, rate=RATES)

    records = {kind: make_record(kind, experiment.seed) for kind in KINDS}
    exact = {
        k: ovsmc.kalman_filter(make_model(B), y).log_likelihood for k, (B, y) in records.items()
    }
    experiment.save_figure(draw(results, exact))
    numbers = {
        f"{method}, {kind}, {rate:g}": summarize(runs, exact[kind])
        for (method, kind, rate), runs in results.items()
    }
    experiment.save_numbers(shared | {"runs": experiment.runs, "kalman": exact} | numbers)


if __name__ == "__main__":
    main()
