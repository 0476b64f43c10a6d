"""Learn diagonal A and B in ten dimensions: OVSMC beside online variational filtering (OVF).

Exact recursive maximum likelihood (RML) shows what the step sizes alone allow. All runs share one
record and one start. OVF and ResidualMLP get one run for every eight of the paper's OVSMC.
"""

import math
import time
from functools import cache

import numpy as np
from _harness import Experiment, stack, subplots
from baselines import kalman_rml, ovf
from baselines.diagonal_task import make_task

import ovsmc

POINTS = 250  # On each curve.
EXACT = {
    "Kalman RML, OVF's rates": {"rate": "OVF", "one_step": False},
    "Kalman RML, OVSMC's rate": {"rate": 1e-3, "one_step": False},
    "OVSMC's gradient, by Kalman": {"rate": 1e-3, "one_step": True},
}


def errors(task, A, B):
    """The mean absolute errors over time, and the absolute and signed ones of the last fifth."""
    result = {}
    for name, error in (("A", A - task.A), ("B", B - task.B)):
        late = error[-len(error) // 5 :]
        result[name] = np.abs(error[:: math.ceil(len(error) / POINTS)]).mean(axis=1)
        result |= {f"error_{name}": np.abs(late).mean(), f"bias_{name}": late.mean(axis=0)}
    return result


@cache
def make_learner(proposal, particles):
    task = make_task(0, 1)
    model = ovsmc.models.LinearGaussian(
        task.A, task.B, task.Su, task.Sv, initial_scale=task.initial_scale, learn=("A", "B")
    )
    sizes = {"GaussianMLP": (64, 64), "ResidualMLP": ()}[proposal]
    return ovsmc.OVSMC(model, getattr(ovsmc.proposals, proposal)(*sizes), num_particles=particles)


def run_ovsmc(proposal, particles, steps, seed, run):
    task, learner = make_task(seed, steps), make_learner(proposal, particles)
    learner.model.set_params(A=task.start_A, B=task.start_B)
    learner.reset(seed=1000 * seed + run)
    began = time.perf_counter()
    history = learner.run(task.observations)
    result = {"wall_seconds": time.perf_counter() - began, "ess": history.ess[-steps // 5 :].mean()}
    return result | errors(task, history.params["A"], history.params["B"])


def run_ovf(folder, steps, seed, run):
    task, own_seed = make_task(seed, steps), 1000 * seed + run
    # A run is long, so it keeps its own state as it goes.
    path = f"{folder}/ovf-state-seed{own_seed}-steps{steps}.npz"
    result = ovf.run(task, ovf.Settings(), own_seed, path)
    times = {"wall_seconds": result.wall_seconds, "cpu_seconds": result.cpu_seconds}
    return times | errors(task, result.A, result.B)


def run_kalman(rate, one_step, steps, seed):
    task, began = make_task(seed, steps), time.perf_counter()
    rate = ovf.Settings().schedule if rate == "OVF" else rate
    result = kalman_rml.run(task, rate, one_step=one_step)
    return {"wall_seconds": time.perf_counter() - began} | errors(task, result.A, result.B)


def draw(results, steps):
    figure, axes = subplots(1, 2, height=3.8, sharey=True)
    times = np.arange(1, steps + 1, math.ceil(steps / POINTS))
    for ax, name in zip(axes[0], "AB", strict=True):
        colors = "C0", "C2", "C3", "black", "grey", "C1"
        for (method, runs), color in zip(results.items(), colors, strict=True):
            curves = stack(runs, name)
            ax.fill_between(times, curves.min(0), curves.max(0), color=color, alpha=0.25, lw=0)
            ax.plot(times, curves.mean(0), color=color, lw=1, label=f"{method} ({len(runs)})")
        ax.set(title=f"Mean absolute error of {name}", xlabel="observations", yscale="log")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def summarize(runs):
    numbers = {"runs": len(runs)}
    for name in "AB":
        final = stack(runs, f"error_{name}")
        numbers[f"error_{name}"] = {"mean": final.mean(), "min": final.min(), "max": final.max()}
        numbers[f"bias_{name}"] = stack(runs, f"bias_{name}").mean(axis=0)
    keys = [key for key in ("ess", "wall_seconds", "cpu_seconds") if key in runs[0]]
    return numbers | {key: np.median(stack(runs, key)) for key in keys}


def main():
    experiment = Experiment("ovf_comparison", __doc__, runs=(40, 2))
    particles, steps = (100, 60) if experiment.quick else (10_000, 50_000)
    shared, results = {"steps": steps, "seed": experiment.seed}, {}
    few = range(math.ceil(experiment.runs / 8))
    for proposal, runs in (("GaussianMLP", range(experiment.runs)), ("ResidualMLP", few)):
        own = shared | {"proposal": proposal, "particles": particles}
        results[f"OVSMC, {proposal}"] = experiment.map(run_ovsmc, [own | {"run": r} for r in runs])
    own = shared | {"folder": str(experiment.out / "runs")}
    results["OVF"] = experiment.map(run_ovf, [own | {"run": run} for run in few])
    for label, own in EXACT.items():
        results[label] = experiment.map(run_kalman, [shared | own])

    experiment.save_figure(draw(results, steps))
    task = make_task(experiment.seed, 1)
    numbers = {method: summarize(runs) for method, runs in results.items()}
    experiment.save_numbers(shared | {"particles": particles, "A": task.A, "B": task.B} | numbers)


if __name__ == "__main__":
    main()
