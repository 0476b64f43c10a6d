"""The profile log-likelihood of one number, ℓₚ(v) = max ℓ(θ) over the θ in which it equals v.

The interval holds the values with ℓₚ(v) ≥ max ℓₚ − χ²/2 − e, where χ² is the quantile with one
degree of freedom and e the Monte Carlo error of that difference. The walk goes outward from the
maximum, in steps that raise √(2·drop) by about a half. Each point's search starts from the last,
and its height comes from fresh runs, which the search cannot have flattered.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate, optimize, stats

from ovsmc._core import _random
from ovsmc._core._errors import UsageError, check_count, warn
from ovsmc._core._progress import progress_bar
from ovsmc._core._series import Series
from ovsmc._core._tables import entries
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._bounds import parameter_bounds
from ovsmc._modelling._probe import probe
from ovsmc._modelling._vector import ParameterVector
from ovsmc.filter._likelihood import BOOTSTRAP_PARTICLES, likelihood_for
from ovsmc.filter._setup import check_size
from ovsmc.fitting._chart import Chart, Values
from ovsmc.fitting._surface import NOISY, Surface, particles_for, pooled, spread_of
from ovsmc.results._intervals import interval
from ovsmc.results._profile import Profile

_ERROR = 0.07  # Of each point's height, in nats.
_MOST_POINTS, _MOST_RETREATS = 20, 8  # On each side.
_MOST_PARTICLES = 16_000


class _Point(NamedTuple):
    where: np.ndarray  # In the chart.
    height: float
    error: float
    noise: float
    settled: bool


def profile(
    model: StateSpaceModel,
    records: Sequence[Series],
    fit: Any,
    name: str,
    level: float,
    size: int | None,
    progress: bool | None,
    seed: int | None,
) -> Profile:
    """`Fit.profile`, for a model that stands at the estimate."""
    if fit.method == "lagged":
        raise UsageError("A fit by method='lagged' has too many parameters for a profile.")
    interval(0.0, 1.0, level=level)  # It refuses what is no level.
    size = None if size is None else check_count("num_particles", size, 2)
    vector, rng = ParameterVector(model), np.random.default_rng(_random.resolve_seed(seed))
    (name, k), theta = _coordinate(vector, name), vector.read()
    cutoff = stats.chi2.ppf(level, 1) / 2
    with progress_bar(progress, None, "passes", "profile") as bar:
        values, noise = _likelihood(model, records, vector, size, rng, bar)
        chart = Chart(values, theta, vector.length_scale, noise)
        surface = Surface(
            chart, chart.start, _information(vector, chart, fit.covariance), noise, rng
        )
        peak = _summit(surface, surface.points_for_errors() // 3, _ERROR / 1.5)
        below, above = (_walk(surface, k, sign, peak, cutoff) for sign in (-1, 1))

    points = [*reversed(below), peak, *above]
    best = max(points, key=lambda p: p.height - (0 if p is peak else 3 * p.error))
    _warn_of_doubts(name, points, best.height - fit.log_likelihood, fit.log_likelihood_error)
    line = best.height - cutoff - math.hypot(best.error, np.median([p.error for p in points]))

    def table(places: list[np.ndarray]) -> pd.DataFrame:
        found = vector.natural(chart.theta(np.array(places)))
        rows = ({key: v[i].numpy() for key, v in found.items()} for i in range(len(places)))
        return pd.DataFrame(list(map(entries, rows)))

    path = table([p.where for p in points])
    if path[name].iloc[0] > path[name].iloc[-1]:  # A constraint may reverse the order.
        points, path = points[::-1], path[::-1].reset_index(drop=True)
    ends = [_crossing(side, k, line) for side in (points, points[::-1])]
    lower, upper = (
        bound if end is None else float(table([end])[name][0])
        for bound, end in zip(_range(model, name), ends, strict=True)
    )
    heights, errors = np.transpose([(p.height, p.error) for p in points])
    return Profile(name, level, path[name].to_numpy(), heights, errors, lower, upper, line, path)


def _coordinate(vector: ParameterVector, name: str) -> tuple[str, int]:
    """The full name of a learned number, and the one free coordinate that moves it."""
    slopes = vector.jacobians(np.full((1, vector.size), 0.1))
    names = entries({key: np.zeros(p.shape) for key, p in vector.parameters.items()})
    rows = [(key, row) for key in vector.parameters for row in slopes[key][0]]
    moving = {
        label: vector.slices[key].start + np.flatnonzero(row)
        for label, (key, row) in zip(names, rows, strict=True)
        if row.any()
    }
    wanted = str(name).replace(" ", "")
    matches = [label for label in moving if wanted in (label, label.partition("[")[0])]
    if len(matches) != 1:
        raise UsageError(
            f"A profile is of one learned number, and {name!r} is not one. Choose from: "
            f"{', '.join(matches or moving)}."
        )
    if len(found := moving[matches[0]]) > 1:
        raise UsageError(
            f"{matches[0]} is tied to other entries by its constraint, so it cannot be held alone. "
            "To profile it, make it a Parameter of its own."
        )
    return matches[0], int(found[0])


def _range(model: StateSpaceModel, name: str) -> list[float]:
    """The constraint's bounds, without the margin that keeps a rounded value off them."""
    bounds = parameter_bounds(model)
    ends = (entries({key: pair[i] for key, pair in bounds.items()})[name] for i in (0, 1))
    return [0.0 if abs(end) < 1e-15 else float(f"{end:.6g}") for end in ends]


def _likelihood(
    model: StateSpaceModel,
    records: Sequence[Series],
    vector: ParameterVector,
    asked: int | None,
    rng: np.random.Generator,
    bar: Any,
) -> tuple[Values, float]:
    """The log-likelihood with enough particles, and its noise at the estimate."""
    shapes, size = probe(model, records[0].inputs[0]), asked
    check_size(size or 1, shapes.state_dim)

    def values(thetas: np.ndarray) -> np.ndarray:
        bar.update(len(thetas))
        return like(thetas, rng.integers(2**62, size=len(thetas)).tolist())

    while True:
        like: Any = likelihood_for(model, shapes, records, size, vector=vector)
        getattr(like, "particles", like).warns = False
        noise, used = (
            spread_of(values(np.tile(vector.read(), (16, 1)))),
            size or BOOTSTRAP_PARTICLES,
        )
        if asked or (size := particles_for(noise, used, _MOST_PARTICLES)) == used:
            return values, min(noise, 2 * NOISY)


def _information(vector: ParameterVector, chart: Chart, natural: pd.DataFrame) -> np.ndarray:
    """A guess, from the fit's covariance where that is known."""
    names = entries({key: np.zeros(p.shape) for key, p in vector.parameters.items()})
    slopes = pd.DataFrame(np.vstack(list(vector.slopes().values())), list(names))
    known = natural.index[np.diag(natural) > 0]
    errors = np.sqrt(np.diag(natural.loc[known, known]))
    jacobian = slopes.loc[known].to_numpy() * chart.slopes(chart.start) / errors[:, None]
    correlation = natural.loc[known, known].to_numpy() / np.outer(errors, errors)
    found = jacobian.T @ np.linalg.pinv(correlation, 1e-9, hermitian=True) @ jacobian
    lengths = chart.lengths(chart.start)
    lengths = np.where(np.isfinite(lengths), lengths, np.maximum(np.abs(chart.start), 1))
    return found + np.diag(np.where(np.diag(found) > 0, 1e-6 * np.diag(found), (4 / lengths) ** 2))


def _summit(surface: Surface, enough: int, error: float) -> _Point:
    settled = surface.climb(enough)
    runs = surface.runs(error)
    noise = spread_of(runs) if len(runs) > 1 else surface.noise
    return _Point(surface.point, *pooled(runs), noise, settled)


def _walk(surface: Surface, k: int, sign: int, peak: _Point, cutoff: float) -> list[_Point]:
    """Outward, until the profile is well below the cutoff, or the bound is reached."""
    chart, points, start, retreats = surface.chart, [peak], peak.where[k], 0
    length = chart.lengths(peak.where)[k]
    step = min(0.55 * math.sqrt(surface.covariance()[k, k]) or math.inf, length)

    def root(point: _Point) -> float:
        return math.sqrt(2 * max(max(p.height for p in points) - point.height, 0))

    while len(points) <= _MOST_POINTS and root(points[-1]) < math.sqrt(2 * cutoff) + 0.3:
        here = points[-1].where[k]
        value = max(here + sign * step, 0) if chart.edged[k] else here + sign * step
        if value == here or (not chart.edged[k] and abs(here - start) > 24 * length):
            break
        there = surface.holding(k, value)
        point = _summit(there, there.points_for_maximum(), _ERROR)
        rise = root(point) - root(points[-1])
        if rise > 1.2 and retreats < _MOST_RETREATS:
            step, retreats = abs(value - here) / min(2 * rise, 4), retreats + 1
            continue
        points.append(point)
        surface, step = there, step * float(np.clip(0.5 / max(rise, 1e-3), 0.5, 2))
        surface.noise = min(max(peak.noise, point.noise), 2 * NOISY)
    return points[1:]


def _crossing(points: list[_Point], k: int, line: float) -> np.ndarray | None:
    """Where the profile first rises to the line; `None` if it starts above it."""
    if points[0].height >= line:
        return None
    outer, inner = next(pair for pair in pairwise(points) if pair[1].height >= line)
    if not np.isfinite(outer.height):
        return inner.where
    known = sorted((p.where[k], p.height - line) for p in points if np.isfinite(p.height))
    curve, place = interpolate.PchipInterpolator(*np.transpose(known)), inner.where.copy()
    place[k] = optimize.brentq(curve, outer.where[k], inner.where[k], xtol=1e-300, rtol=1e-9)
    return place


def _warn_of_doubts(name: str, points: list[_Point], gain: float, error: float) -> None:
    top = max(points, key=lambda p: p.height)
    relevant = [p for p in points if p.height > top.height - 3] or points
    if (noise := float(np.median([p.noise for p in relevant]))) > NOISY:
        doubt = f"is too noisy to trust: a run varies by {noise:.1f} nats. Raise num_particles."
    elif gain > 0.5 + 3 * math.hypot(error, top.error):
        doubt = f"rises {gain:.1f} nats above the fit. Fit again from the best row of to_frame()."
    elif not all(p.settled for p in relevant):
        doubt = "may be too narrow: at some values the search over the others did not settle."
    else:
        return
    warn(f"The profile of {name} {doubt}", RuntimeWarning)
