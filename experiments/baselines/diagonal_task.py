"""The linear Gaussian task on which the paper compares OVSMC with OVF.

    x₀ = initial_scale·noise,    xₜ = A·xₜ₋₁ + Su·noise,    yₜ = B·xₜ + Sv·noise

A and B are diagonal, held as vectors, and are the only unknowns.
"""

from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    """A record, the parameters behind it, and the guess from which every method starts."""

    A: np.ndarray  # [dim]
    B: np.ndarray
    start_A: np.ndarray
    start_B: np.ndarray
    Su: float  # The three scales are standard deviations.
    Sv: float
    initial_scale: float
    observations: np.ndarray  # [steps, dim]


def make_task(seed: int, steps: int, dim: int = 10) -> Task:
    """Draw a task. With the same seed and dim, a shorter record is a prefix of a longer one."""
    Su, Sv = 0.1, 0.25
    # Not the stationary scale, which would tell the learners about A.
    initial_scale = Su
    rng = np.random.default_rng(seed)
    A, B, start_A, start_B = rng.uniform(0.5, 1.0, (4, dim))
    noise = rng.standard_normal((steps, 2, dim))
    states = np.empty((steps, dim))
    for t in range(steps):
        states[t] = A * states[t - 1] + Su * noise[t, 0] if t else initial_scale * noise[t, 0]
    return Task(A, B, start_A, start_B, Su, Sv, initial_scale, B * states + Sv * noise[:, 1])
