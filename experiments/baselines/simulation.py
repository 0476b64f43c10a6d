"""Simulate in NumPy, where nothing has to compile and a parameter may change over time."""

from itertools import accumulate

import numpy as np


def autoregression(
    coefficient: float | np.ndarray, scale: float, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """`xₜ = coefficientₜ·xₜ₋₁ + scale·noise`, from the first coefficient's stationary law."""
    coefficients, noise = np.broadcast_to(coefficient, steps), rng.normal(0, scale, steps)
    first = noise[0] / np.sqrt(1 - coefficients[0] ** 2)
    pairs = zip(coefficients[1:].tolist(), noise[1:].tolist(), strict=True)
    return np.array(list(accumulate(pairs, lambda x, pair: pair[0] * x + pair[1], initial=first)))
