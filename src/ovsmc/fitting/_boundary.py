"""Standard errors beside a parameter that is on or near its bound.

There the likelihood is far from quadratic, and its curvature treats that parameter as known. So its
profile is followed instead. Where the profile has fallen by f and moved another parameter by Δ,
that one's 95% interval reaches |Δ| + σ·sqrt(z² − 2f), with σ its conditional standard error and
z = 1.96. The furthest reach, divided by z, is its standard error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_Z = 1.959964


class Neighbourhood(NamedTuple):
    """The log-likelihood round an estimate. A step is a change of the free values."""

    fall: Callable[[np.ndarray], float]  # What a step loses; infinite where there is no value.
    # (step, basis) -> the best step that differs from it within the basis, and its fall.
    best: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]
    noise: float  # Changes of the fall that are smaller mean nothing.
    furthest: float  # In length scales. Further out, rounding may make any value.


class Profiles(NamedTuple):
    """What the profiles of some coordinates have shown."""

    covariance: np.ndarray  # Of the others.
    flat: np.ndarray  # Which coordinates have no effect, or make up for each other.
    better: np.ndarray | None  # A step to a clearly higher value, if one was found.


def follow_profiles(
    covariance: np.ndarray, bounded: np.ndarray, length_scale: np.ndarray, around: Neighbourhood
) -> Profiles:
    for k in np.flatnonzero(bounded):
        if covariance[k, k] > 0:
            covariance = covariance - np.outer(covariance[k], covariance[k]) / covariance[k, k]
    covariance = covariance * np.outer(~bounded, ~bounded)
    std = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(std > 0, std, 1)
    values, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    basis = (std[:, None] * axes * np.sqrt(np.abs(values)))[:, values > 1e-10]

    flat, better, lowest = np.zeros(len(std), bool), None, -0.05 - 5 * around.noise
    for k in np.flatnonzero(bounded):
        axis = length_scale[k] * np.eye(len(std))[k]
        points = [(np.zeros(len(std)), 0.0)]
        points += [point for sign in (1, -1) for point in _profile(sign * axis, basis, around)]
        steps, falls = map(np.array, zip(*points, strict=True))
        room = np.sqrt(np.clip(_Z**2 - 2 * falls, 0, _Z**2))
        reach = np.abs(steps) + room[:, None] * std
        furthest = steps[reach.argmax(axis=0)]
        side = np.sign(np.diag(furthest) * furthest[:, k]) * ~bounded
        added = side * np.sqrt(np.maximum((reach.max(axis=0) / _Z) ** 2 - std**2, 0))
        covariance = covariance + np.outer(added, added)
        moved = (np.abs(steps[np.abs(falls) < 0.005]) > 2 * std).any(axis=0) & (std > 0)
        flat |= moved
        flat[k] = moved.any() or len(points) == 1
        if falls.min() < lowest:
            better, lowest = steps[falls.argmin()], falls.min()
    return Profiles(covariance, flat, better)


def _profile(
    axis: np.ndarray, basis: np.ndarray, around: Neighbourhood
) -> Iterator[tuple[np.ndarray, float]]:
    """Steps along the profile and their falls, as far as the end of the 95% interval."""
    step, fall, gone, stride = np.zeros(len(axis)), 0.0, 0.0, 0.5
    while gone + stride <= around.furthest and stride > 0.01 and fall < _Z**2 / 2 - 0.3:
        trial = step + stride * axis
        if abs((found := around.fall(trial)) - fall) < around.noise:
            step, gone, stride = trial, gone + stride, min(2 * stride, 8)
            continue
        if found < fall + 30 and basis.size:
            trial, found = around.best(trial, basis)
        if not found < min(fall + 0.8, _Z**2 / 2) + around.noise:
            stride /= 2
            continue
        gone, stride = gone + stride, stride * (1.5 if found < fall + 0.25 else 1)
        step, fall = trial, found
        yield step, fall
        if fall < -1:  # The estimate is no maximum.
            return
    if stride <= 0.01:  # A cliff.
        yield step, fall
