"""Train the VRNN on the moving-agent video in stretches, each of which ends in a checkpoint."""

from __future__ import annotations

import resource
import sys
import time
from pathlib import Path
from typing import Any

import keras
import pandas as pd

import ovsmc

MODEL_RATE, PROPOSAL_RATE, FINAL_SHARE = 1e-3, 4e-4, 0.02
# The momentum spans a round trip of the agent. With less, the weights themselves chase it.
MOMENTUM = 0.99


def make_learner(frames: int, seed: int, *, jit_compile: bool = True, **sizes: Any) -> ovsmc.OVSMC:
    """N = 20 and L = 5, with rates that fall along half a cosine over `frames` steps."""

    def adam(rate: float) -> keras.optimizers.Optimizer:
        schedule = keras.optimizers.schedules.CosineDecay(rate, frames, FINAL_SHARE)
        return keras.optimizers.Adam(schedule, beta_1=MOMENTUM)

    return ovsmc.OVSMC(
        ovsmc.models.VRNN(seed=seed, **sizes),
        ovsmc.proposals.VRNNProposal(),
        num_particles=20,
        num_proposal_particles=5,
        model_optimizer=adam(MODEL_RATE),
        proposal_optimizer=adam(PROPOSAL_RATE),
        seed=seed,
        jit_compile=jit_compile,
    )


def train(learner: ovsmc.OVSMC, frames: int, stretch: int, seed: int, out: Path) -> pd.DataFrame:
    """Go on from the checkpoint in `out`, if there is one. Returns a row for each stretch."""
    checkpoint, log = out / "checkpoint.npz", out / "training.csv"
    rows = []
    if checkpoint.exists():
        learner.restore(checkpoint)
        # The log is written first, so it may be a stretch ahead.
        rows = pd.read_csv(log).query(f"frames <= {learner.steps}").to_dict("records")
        print(f"Resuming after {learner.steps:,} frames.")
    while learner.steps < frames:
        count = min(stretch, frames - learner.steps)
        wall, cpu = time.perf_counter(), time.process_time()
        history = learner.run(ovsmc.data.moving_agent(count, seed, start=learner.steps))
        rows.append(
            {
                "frames": learner.steps,
                "log_likelihood": history.log_likelihood / count,
                "ess": history.ess.mean(),
                "wall_seconds": time.perf_counter() - wall,
                "cpu_seconds": time.process_time() - cpu,
                "peak_megabytes": peak_megabytes(),
            }
        )
        draft = log.with_suffix(".tmp")
        pd.DataFrame(rows).to_csv(draft, index=False)
        draft.replace(log)
        learner.save(checkpoint)
        print("  ".join(f"{name} {value:.6g}" for name, value in rows[-1].items()), flush=True)
    return pd.DataFrame(rows)


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
