"""Does the VRNN learn from every seed? Short runs with default optimizers, scored on new frames."""

import numpy as np
from _harness import Experiment, stack
from moving_agent import SMALL_NETWORK, score

import ovsmc


def run(frames, held_out, seed, video, network):
    model, proposal = ovsmc.models.VRNN(seed=seed, **network), ovsmc.proposals.VRNNProposal()
    learner = ovsmc.OVSMC(model, proposal, num_particles=20, seed=seed, jit_compile=not network)
    history = learner.run(ovsmc.data.moving_agent(frames, video), progress=False)
    late = slice(-frames // 5, None)
    own = {"own_stream": history.log_predictive[late].mean(), "ess": history.ess[late].mean()}
    return score(learner, frames, held_out, video) | own


def main():
    experiment = Experiment("moving_agent_seeds", __doc__, runs=(8, 1))
    scale = {"frames": 2500, "held_out": 1000, "network": {}}
    if experiment.quick:
        scale = {"frames": 2, "held_out": 100, "network": SMALL_NETWORK}
    seeds = experiment.seed + 1 + np.arange(experiment.runs)
    # Each seed has a video of its own.
    runs = experiment.map(run, [scale | {"seed": s, "video": 9 + 2 * s} for s in seeds.tolist()])
    keys = "model", "mean_frame", "own_stream", "ess"
    experiment.save_numbers(scale | {key: stack(runs, key) for key in keys})


if __name__ == "__main__":
    main()
