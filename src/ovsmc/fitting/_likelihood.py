"""`Likelihood`: the log-likelihood as a function, for users' own optimizers and samplers."""

from __future__ import annotations

import threading
from contextlib import suppress
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import check_count
from ovsmc._core._series import as_series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._parameter import check_names
from ovsmc.filter._ahead import guide
from ovsmc.filter._ahead.coordinates import CannotLookAhead
from ovsmc.filter._ahead.mode import Density
from ovsmc.filter._ahead.sweep import Sweep, Walker
from ovsmc.filter._ahead.terms import Terms, as_rows
from ovsmc.filter._bootstrap import BootstrapFilter
from ovsmc.filter._health import RoundingWatch
from ovsmc.filter._setup import check_kinds, examine

_BOOTSTRAP_PARTICLES, _AHEAD_PARTICLES = 1000, 256

# A bootstrap filter reads the model's own variables, so they hold a call's values while it runs.
_borrowing = threading.RLock()


class Likelihood:
    """Call it with parameters by name, as in `like(alpha=0.97, seed=1)`, to get a float.

    The exponential of that estimates the likelihood without bias. The model's methods are traced
    once, so make a new one after changing any of its attributes but the parameters.

    Args:
        model: The state-space model. No call changes it.
        y: Observations, `[steps]` or `[steps, observation_dim]`. NaN is missing.
        inputs: Covariates, `[steps]` or `[steps, input_dim]`.
        num_particles: By default 256 that look ahead, or 1000 that do not.
        method: `"look-ahead"`, `"particles"`, or `"auto"` to look ahead where that helps. It is
            judged at the model's present values. A call at values that looking ahead cannot
            serve uses particles.

    Attributes:
        method: `"look-ahead"` or `"particles"`, whichever was chosen.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        y: Any,
        *,
        inputs: Any = None,
        num_particles: int | None = None,
        method: str = "auto",
    ) -> None:
        check_kinds(model)
        guide.check_method(method)
        size = None if num_particles is None else check_count("num_particles", num_particles)
        self._records = [as_series(y, inputs, model.dtype.as_numpy_dtype)]
        shapes = examine(model, self._records[0], size or _BOOTSTRAP_PARTICLES, needs="draws")
        self._model, self._parameters, self._lock = model, model._parameters(), threading.Lock()
        self._size = size or _AHEAD_PARTICLES
        self._bootstrap = BootstrapFilter(model, shapes, size or _BOOTSTRAP_PARTICLES, "likelihood")
        self.method = "particles"
        if method != "particles":
            try:
                terms = Terms(model, shapes, self._records[0].inputs)
                self._density = Density(terms, as_rows(self._records))
                self.method = self._choose(method)
            except CannotLookAhead as reason:
                if method == "look-ahead":
                    raise guide.refusal(model, reason) from None

    def __call__(self, /, *, seed: int | None = None, **params: Any) -> float:
        """The log-likelihood at `params`, and at the model's values for the other parameters.

        It is `-inf` where no particle explains the data. Without a `seed` the noise is fresh.
        """
        check_names(params, self._parameters)
        seed, free = _random.resolve_seed(seed), []
        for name, value in params.items():
            parameter = self._parameters[name]
            parameter._checked(value, name)
            # Unrounded, so that an optimizer's tiny differences survive in a float32 model.
            free.append((parameter._free, parameter._constraint.inverse(np.array(value, float))))
        if self.method == "look-ahead":
            with self._lock, suppress(CannotLookAhead):
                return self._ahead(free, seed)
        with _borrowing:
            before = [variable.numpy() for variable, _ in free]
            try:
                for variable, value in free:
                    variable.assign(np.asarray(value, variable.dtype.as_numpy_dtype))
                return self._bootstrap(self._records, seed, watch=True)
            finally:
                for (variable, _), value in zip(free, before, strict=True):
                    variable.assign(value)

    def __repr__(self) -> str:
        steps = len(self._records[0].values)
        return f"Likelihood({type(self._model).__name__}, {steps:,} rows, method={self.method!r})"

    def _choose(self, method: str) -> str:
        density = self._density
        self._start = guide.first_mode(density)
        if (shape := guide.shape_of(density, self._start)) == "other":
            # Every call would have to search for other modes, which is not worth a small noise.
            with _borrowing, np.errstate(invalid="ignore"):
                bootstrap = guide.bootstrap_runs(self._bootstrap, self._records, 0)
                if method == "auto" and bootstrap.std(ddof=1) < 1:
                    return "particles"
            self._start = guide.sole_mode(density, self._start)
        if shape != "normal":
            walker = Walker(density, density.centred(self._start))
            pilot = guide.run(walker, max(self._size, 256), [0], mirrored=True, keep=False)
            if shape == "other":
                guide.compare(pilot.terms.sum(), pilot.error, bootstrap)
        states = density.terms.natural(self._start.mean.state)
        RoundingWatch(self._model, density.terms.shapes).see(self._records[0], 0, states)
        return "look-ahead"

    def _ahead(self, free: list[tuple[tf.Variable, np.ndarray]], seed: int) -> float:
        """No choice here depends on the noise or on earlier calls, which would bias the value."""
        density = self._density
        with _borrowing:
            density.terms.twins.refresh()
        for variable, value in free:
            density.terms.twins.assign(variable, value)
        chain = density.mode(self._start.mean) or guide.first_mode(density)
        if (shape := guide.shape_of(density, chain, probes=512)) == "normal":
            return chain.log_likelihood
        if shape == "other":
            chain = guide.sole_mode(density, chain)
        walker = Walker(density, density.centred(chain, rounds=2))
        sweep = Sweep(walker, self._size, [seed, *b"likelihood"], mirrored=True, keep=False)
        return float(sweep.terms.sum())
