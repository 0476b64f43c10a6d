"""The log-likelihood of some records for a batch of parameter values, by one of two methods."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np

from ovsmc._core._series import Series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes
from ovsmc._modelling._vector import ParameterVector
from ovsmc.filter._ahead.approximation import Approximation, bootstrap_runs, require_no_more
from ovsmc.filter._ahead.choice import choose
from ovsmc.filter._ahead.coordinates import CannotLookAhead
from ovsmc.filter._ahead.mode import Density
from ovsmc.filter._ahead.terms import Terms, as_rows
from ovsmc.filter._ahead.twisted import TwistedFilter
from ovsmc.filter._bootstrap import BootstrapFilter
from ovsmc.filter._health import RoundingWatch

BOOTSTRAP_PARTICLES, _AHEAD_PARTICLES = 1000, 256
_LONG = 500  # Rows, from which compiling their derivatives pays in some hundred calls.


class LogLikelihood(Protocol):
    """Its exponential estimates the likelihood without bias. No call changes the model.

    Attributes:
        method: `"look-ahead"` or `"particles"`.
        reason: Why that one.
    """

    method: str
    reason: str

    def __call__(self, thetas: np.ndarray, seeds: Sequence[int]) -> np.ndarray:
        """`[batch]` values for `[batch, size]` free vectors; -inf where no particle survives."""


def likelihood_for(
    model: StateSpaceModel,
    shapes: Shapes,
    records: Sequence[Series],
    size: int | None = None,
    method: str = "auto",
    vector: ParameterVector | None = None,
    *,
    warns: bool = True,
) -> LogLikelihood:
    """Choose the method once, at the model's present values.

    The free vectors are those of `vector`, by default the trainable values. It `warns` of the
    first collapse; turn that off to try wild values.
    """
    vector = vector or ParameterVector(model)
    particles = ByParticles(model, shapes, records, size or BOOTSTRAP_PARTICLES, vector, warns)

    def ahead() -> LogLikelihood:
        with vector.locked():
            return ByLookingAhead(particles, size or _AHEAD_PARTICLES, insist=method != "auto")

    method = "particles" if method == "simulation" else method
    likelihood, reason = choose(model, method, ahead, lambda _: particles)
    likelihood.reason = reason
    return likelihood


class ByParticles:
    """A bootstrap filter. It reads the model's own variables, so it borrows them."""

    method, reason = "particles", ""

    def __init__(
        self,
        model: StateSpaceModel,
        shapes: Shapes,
        records: Sequence[Series],
        size: int,
        vector: ParameterVector,
        warns: bool = False,
    ) -> None:
        self.model, self.shapes, self.records, self.vector = model, shapes, records, vector
        self.filter, self._warns = BootstrapFilter(model, shapes, size, "likelihood"), warns

    def __call__(self, thetas: np.ndarray, seeds: Sequence[int]) -> np.ndarray:
        found = []
        with self.vector.borrowed():
            for theta, seed in zip(thetas, seeds, strict=True):
                self.vector.write(theta)
                found.append(self.filter(self.records, int(seed), watch=self._warns))
        return np.array(found)


class ByLookingAhead:
    """A twisted filter. At values that it cannot serve, `particles` take over.

    Making one raises `CannotLookAhead`, and unless told to `insist` also where it would not pay.
    """

    method, reason = "look-ahead", ""

    def __init__(self, particles: ByParticles, size: int, *, insist: bool) -> None:
        self.particles, self.size, self._lock = particles, size, threading.Lock()
        records = particles.records
        inputs = np.concatenate([record.inputs for record in records])
        terms = Terms(particles.model, particles.shapes, inputs, compiled=len(inputs) > _LONG)
        self.density = Density(terms, as_rows(records))
        self.start = start = Approximation(self.density)
        if start.shape == "other":
            runs = bootstrap_runs(particles.filter, records, 0)
            if not insist and np.isfinite(runs).all() and runs.std(ddof=1) < 1:
                raise CannotLookAhead(
                    "each call would have to search for other modes, and particles are precise"
                )
        if start.shape != "normal":
            pilot = start.filter(max(size, _AHEAD_PARTICLES), [0])
            if start.shape == "other":
                require_no_more(runs, pilot.terms.sum(), pilot.error)
        watch = RoundingWatch(particles.model, particles.shapes)
        stops = np.cumsum([len(record.values) for record in records])[:-1]
        for record, states in zip(records, np.split(start.states, stops), strict=True):
            watch.see(record, 0, states)

    def __call__(self, thetas: np.ndarray, seeds: Sequence[int]) -> np.ndarray:
        with self._lock:
            with self.particles.vector.locked():
                self.density.terms.copies.refresh()
            return np.array([self._at(*pair) for pair in zip(thetas, seeds, strict=True)])

    def _at(self, theta: np.ndarray, seed: int) -> float:
        """No choice here depends on the noise or on earlier calls, which would bias the value."""
        density = self.density
        density.terms.write(self.particles.vector, theta)
        with suppress(CannotLookAhead):
            here = Approximation(density, density.mode(self.start.mode.mean), probes=512)
            if here.shape == "normal":
                return here.mode.log_likelihood
            key = [int(seed), *b"likelihood"]
            return float(TwistedFilter(here.proposal(rounds=2), self.size, key).terms.sum())
        return float(self.particles(theta[None], [seed])[0])
