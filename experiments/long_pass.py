"""OnlineMLE on a million simulated steps: its error falls until the particles' bias stops it.

The model is the one-dimensional linear Gaussian one, with A = 0.8 and Su = Sv = 0.5.
"""

import numpy as np
from _harness import Experiment, subplots
from baselines.exact_cases import noisy_autoregression

import ovsmc


def follow(particles, steps, seed):
    case = noisy_autoregression(steps, np.random.default_rng(seed))
    learner = ovsmc.OnlineMLE(case.model, num_particles=particles, seed=seed)
    counts = np.unique(np.geomspace(100, steps, 41).round().astype(int))
    gaps, errors = [], []
    for count in counts:
        learner.run(case.y[learner.steps : count], progress=False, thin=steps)
        gaps.append(case.flatten(case.model.params()) - case.truth)
        errors.append(case.flatten(learner.standard_errors()))
    return {"counts": counts, "gaps": gaps, "errors": errors}


def main():
    experiment = Experiment("long_pass", __doc__)
    sizes, steps = ([100], 2000) if experiment.quick else ([100, 1000], 10**6)
    settings = [{"particles": n, "steps": steps, "seed": experiment.seed} for n in sizes]
    figure, ((ax,),) = subplots(1, 1, height=3.2)
    numbers = {}
    for size, run in zip(sizes, experiment.map(follow, settings), strict=True):
        gap, error = (np.sqrt(np.mean(run[key] ** 2, axis=1)) for key in ("gaps", "errors"))
        (line,) = ax.loglog(run["counts"], gap, label=f"error, {size} particles")
        ax.loglog(run["counts"], error, ":", color=line.get_color(), label="its standard error")
        numbers[size] = {"counts": run["counts"][::10], "gap": gap[::10], "error": error[::10]}
        numbers[size] |= {"last_gaps": run["gaps"][-1], "last_errors": run["errors"][-1]}
    ax.set(xlabel="observations", ylabel="root mean square over A, Su, Sv")
    ax.legend(frameon=False)
    experiment.save_figure(figure)
    experiment.save_numbers(numbers)


if __name__ == "__main__":
    main()
