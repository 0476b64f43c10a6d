"""Variational SMC (Naesseth et al. 2018), the batch method that OVSMC takes online.

The particle filter's likelihood is unbiased, so its logarithm is a lower bound on the
log-likelihood in expectation. Each sweep over the record takes one step up that bound.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ovsmc._errors import FilterError, UsageError, check_count
from ovsmc._progress import progress_bar
from ovsmc._series import Series, as_series
from ovsmc._tables import unflatten
from ovsmc.filter._backward import require_markov
from ovsmc.filter._resampling import scheme_named
from ovsmc.filter._setup import MAX_PARTICLE_VALUES, check_series, check_size, examine
from ovsmc.filter._step import Sampler
from ovsmc.filter._stream import unexplained
from ovsmc.learners._ascent import check_optimizer
from ovsmc.learners._base import Learner
from ovsmc.learners._sweep_engine import ELBO, FAILED_AT, PARAMS, SKIPPED, SweepEngine
from ovsmc.models import StateSpaceModel
from ovsmc.models._audit import audit
from ovsmc.proposals import Bootstrap, Proposal


@dataclass(frozen=True, eq=False, repr=False)
class VSMCResult:
    """One row for each sweep.

    Attributes:
        elbo: The filter's log-likelihood, before that sweep's update, `[sweeps]`.
        params: Each parameter of the model after that update, `[sweeps, *shape]`.
        skipped_updates: How many updates were left out for a gradient that was not finite.
    """

    elbo: np.ndarray
    params: dict[str, np.ndarray]
    skipped_updates: int

    def __repr__(self) -> str:
        last = f", last elbo={self.elbo[-1]:.3f}" if len(self.elbo) else ""
        return f"VSMCResult({len(self.elbo):,} sweeps{last})"


class VSMC(Learner):
    """Variational SMC: learn a model, its proposal or both from repeated sweeps over one record.

    It learns whatever is trainable. The gradient passes through the particles across time, and
    leaves out the term for the choice of ancestors. With few particles the bound is loose, and its
    maximum is not the likelihood's: use `fit` for that.

    Args:
        model: The state-space model. It is changed in place.
        proposal: How particles move; `ResidualMLP()` by default. It is changed in place.
        num_particles: The number of particles. One gives the plain variational bound.
        optimizer: A Keras optimizer, for model and proposal together; Adam at 1e-3 by default.
        resampling: `"multinomial"`, `"stratified"`, `"systematic"`, or `None` for the bound of the
            importance weighted autoencoder (IWAE).
        seed: Makes the run repeatable.
    """

    _engine: SweepEngine | None

    def __init__(
        self,
        model: StateSpaceModel,
        proposal: Proposal | None = None,
        *,
        num_particles: int = 5,
        optimizer: Any = None,
        resampling: str | None = "multinomial",
        seed: int | None = None,
    ) -> None:
        super().__init__(model, proposal, seed)
        require_markov(model, "VSMC", "Use OVSMC.")
        self._size = check_count("num_particles", num_particles)
        check_size(self._size)
        self._optimizer = check_optimizer("optimizer", optimizer)
        self._scheme = None if resampling is None else scheme_named(resampling)

    def run(
        self, y: Any, *, sweeps: int, inputs: Any = None, progress: bool | None = None
    ) -> VSMCResult:
        """Go on learning. Each new length of record compiles once.

        Args:
            y: Observations, `[steps]` or `[steps, observation_dim]`. NaN is missing.
            sweeps: The number of passes over them, each with one update.
            inputs: Covariates, `[steps]` or `[steps, input_dim]`.
            progress: Show a bar. By default, in terminals and notebooks.

        Returns:
            `elbo` and `params`, with one row for each sweep.

        Raises:
            FilterError: If no particle can explain an observation. That sweep changes nothing, and
                the error's `history` holds the result of the earlier ones.
        """
        sweeps = check_count("sweeps", sweeps)
        series = as_series(y, inputs, self.model.dtype.as_numpy_dtype)
        engine = self._engine_for(series)
        rows = [np.empty((0, engine.width))]
        try:
            with progress_bar(progress, sweeps, "sweeps") as bar:
                while sweeps:
                    new = engine.advance(series, sweeps)
                    rows.append(new[new[:, FAILED_AT] < 0])
                    if (position := int(new[-1, FAILED_AT])) >= 0:
                        raise unexplained(series, position)
                    sweeps -= len(new)
                    bar.update(len(new))
        except (FilterError, KeyboardInterrupt) as error:
            error.history = self._result(np.concatenate(rows))  # type: ignore[union-attr]
            raise
        result = self._result(np.concatenate(rows))
        if result.skipped_updates:
            warnings.warn(
                f"{result.skipped_updates} sweeps made no update because their gradients were not "
                "finite. Look for extreme observations, or try a shorter record.",
                RuntimeWarning,
                stacklevel=2,
            )
        return result

    def __repr__(self) -> str:
        return f"VSMC({self.model!r}, {self.proposal!r}, num_particles={self._size})"

    def _engine_for(self, series: Series) -> SweepEngine:
        if self._engine is None:
            shapes = examine(self.model, series, self._size)
            _check_length(series, self._size, shapes.state_dim)
            if not isinstance(self.proposal, Bootstrap):  # It never evaluates the transition.
                audit(self.model, shapes, series.inputs[-1], learning=True)
            sampler = Sampler(self.model, self.proposal, shapes, self._size, self._scheme)
            self._engine = SweepEngine(sampler, self._optimizer, self._seed)
        else:
            check_series(series, self._engine.sampler.shapes)
            _check_length(series, self._size, self._engine.sampler.shapes.state_dim)
        return self._engine

    def _result(self, rows: np.ndarray) -> VSMCResult:
        params = unflatten(rows[:, PARAMS:], self.model._parameter_shapes())
        return VSMCResult(rows[:, ELBO], params, int(rows[:, SKIPPED].sum()))


def _check_length(series: Series, size: int, dim: int) -> None:
    if (steps := len(series.values)) * size * dim > MAX_PARTICLE_VALUES:
        raise UsageError(
            f"VSMC keeps {steps:,} steps × {size:,} particles × {dim:,} dimensions, which is past "
            f"the limit of {MAX_PARTICLE_VALUES:,}. Use OVSMC, or fewer particles."
        )
