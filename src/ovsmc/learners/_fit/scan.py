"""Mend starting values that are off by orders of magnitude, one coordinate at a time.

Gradients alone would share such an error among all the parameters. With returns given as
fractions they drive the persistence to one, so that the state can stand in for the scale, and the
way back from there is too flat to find.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_ROUNDS = 6


def scan(
    value: Callable[[np.ndarray], float],
    theta: np.ndarray,
    units: Callable[[np.ndarray], np.ndarray],
    least_gain: float,
) -> np.ndarray:
    """Take the best move of a unit or more along one axis, for as long as that gains enough.

    `value` is a cheap log-likelihood. A coordinate whose unit is zero stays as it is.
    """
    level = value(theta)
    for _ in range(_ROUNDS):
        moves = [
            _along(value, theta, level, sign * step)
            for step in np.diag(units(theta))
            for sign in (1, -1)
            if step.any()
        ]
        best, where = max(moves, key=lambda move: move[0], default=(level, theta))
        if not best > level + least_gain:
            break
        level, theta = best, where
    return theta


def _along(
    value: Callable[[np.ndarray], float], theta: np.ndarray, level: float, step: np.ndarray
) -> tuple[float, np.ndarray]:
    """Double the step while that helps, then close in on the best length."""
    length = 0.0
    while length < 2**30 and (found := value(theta + max(2 * length, 1) * step)) > level:
        level, length = found, max(2 * length, 1)
    width = length / 2
    for _ in range(4 if length > 1 else 0):
        options = [(value(theta + n * step), n) for n in (length - width, length + width)]
        (level, length), width = max([(level, length), *options]), width / 2
    return level, theta + length * step
