"""Variational SMC (Naesseth et al. 2018), the batch method that OVSMC takes online.

The particle filter's likelihood is unbiased, so its logarithm is a lower bound on the
log-likelihood in expectation. Each sweep over the record takes one step up that bound.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc import _random
from ovsmc._compile import Compiled, put_row
from ovsmc._errors import FilterError, UsageError, check_count
from ovsmc._progress import progress_bar
from ovsmc._series import Series, as_series
from ovsmc.filter._resampling import scheme_named
from ovsmc.filter._setup import (
    MAX_PARTICLE_VALUES,
    attach,
    check_kinds,
    check_series,
    check_size,
    examine,
)
from ovsmc.filter._step import Observation, Sampler
from ovsmc.filter._stream import unexplained
from ovsmc.learners._algorithm import divide_variables, proposal_variables
from ovsmc.learners._ascent import Ascent, check_optimizer, pack, watching
from ovsmc.learners._sweep import sweep
from ovsmc.models import StateSpaceModel, _laws
from ovsmc.proposals import Proposal, ResidualMLP

# A sweep's record: these three, then the model's parameters.
_ELBO, _SKIPPED, _FAILED_AT, _PARAMS = range(4)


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


class VSMC:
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
        check_kinds(model, proposal)
        self._model, self._proposal = model, proposal or ResidualMLP()
        self._size = check_count("num_particles", num_particles)
        check_size(self._size)
        self._optimizer = check_optimizer("optimizer", optimizer)
        self._scheme = None if resampling is None else scheme_named(resampling)
        self._given_seed, self._seed = seed, _random.resolve_seed(seed)
        self._trainer: _Trainer | None = None  # Built at the first data, which give the shapes.

    @property
    def model(self) -> StateSpaceModel:
        """The model, which learning changes in place."""
        return self._model

    @property
    def proposal(self) -> Proposal:
        """The proposal, which learning changes in place."""
        return self._proposal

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
        trainer = self._trainer_for(series)
        rows = [np.empty((0, trainer.width))]
        try:
            with progress_bar(progress, sweeps, "sweeps") as bar:
                while sweeps:
                    new = trainer.advance(series, sweeps)
                    rows.append(new[new[:, _FAILED_AT] < 0])
                    if (position := int(new[-1, _FAILED_AT])) >= 0:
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

    def reset(self, *, seed: int | None = None) -> None:
        """Forget the proposal's learning and the optimizer's state, as `OVSMC.reset` does."""
        given = self._given_seed if seed is None else seed
        self._seed, self._given_seed = _random.resolve_seed(given), given
        if self._trainer:
            self._trainer.reset(self._seed)

    def __repr__(self) -> str:
        return f"VSMC({self.model!r}, {self.proposal!r}, num_particles={self._size})"

    def _trainer_for(self, series: Series) -> _Trainer:
        if self._trainer is None:
            shapes = examine(self.model, series, self._size)
            _check_length(series, self._size, shapes.state_dim)
            sampler = Sampler(self.model, self.proposal, shapes, self._size, self._scheme)
            self._trainer = _Trainer(sampler, self._optimizer, self._seed)
        else:
            check_series(series, self._trainer.sampler.shapes)
            _check_length(series, self._size, self._trainer.sampler.shapes.state_dim)
        return self._trainer

    def _result(self, rows: np.ndarray) -> VSMCResult:
        params, start = {}, _PARAMS
        for name, parameter in self.model._parameters().items():
            stop = start + math.prod(parameter.shape)
            params[name], start = rows[:, start:stop].reshape(len(rows), *parameter.shape), stop
        return VSMCResult(rows[:, _ELBO], params, int(rows[:, _SKIPPED].sum()))


class _Trainer:
    """The compiled loop over sweeps, and the variables that it reads."""

    def __init__(self, sampler: Sampler, optimizer: Any, seed: int) -> None:
        self.sampler, model = sampler, sampler.model
        self._drew_proposal = attach(sampler, seed)
        variables = [v for part in divide_variables(sampler) for v in part.values()]
        _check_draws(sampler, variables)
        # Every sweep meets the same outliers, so a guard would have nothing to single out.
        self._ascent = Ascent(variables, optimizer, model.dtype, guard=False)
        self._parameters = list(model._parameters().values())
        self.width = _PARAMS + sum(math.prod(p.shape) for p in self._parameters)
        self._key = tf.Variable(_random.make_key(seed), trainable=False)
        self._done = tf.Variable(0, dtype=tf.int64, trainable=False)
        forgettable = [*proposal_variables(sampler).values(), *self._ascent.state.values()]
        self._start = [(variable, variable.numpy()) for variable in [*forgettable, self._done]]
        self._compiled: dict[int, Compiled] = {}

    def reset(self, seed: int) -> None:
        self._key.assign(_random.make_key(seed))
        for variable, value in self._start:
            variable.assign(value)
        if self._drew_proposal:
            self.sampler.proposal._initialize(np.random.default_rng(seed))

    def advance(self, series: Series, sweeps: int) -> np.ndarray:
        """Take some of the sweeps and return their records. One that fails is the last."""
        steps = len(series.values)
        if steps not in self._compiled:
            self._compiled[steps] = Compiled(self._run, jit=not self.sampler.model._graph_loop)
        count = np.int32(min(sweeps, self._chunk(steps)))
        taken, records = self._compiled[steps](series.values, series.inputs, count)
        return records.numpy()[: int(taken)]

    def _chunk(self, steps: int) -> int:
        """Few enough sweeps in a call for progress and Ctrl-C."""
        shapes = self.sampler.shapes
        work = max(self.sampler.size * max(shapes.state_dim, math.prod(shapes.observation)), 256)
        return int(np.clip(min(2**22 // (steps * work), 2**17 // self.width), 1, 1024))

    def _run(self, values: tf.Tensor, inputs: tf.Tensor, count: tf.Tensor) -> Any:
        def body(i: tf.Tensor, _: tf.Tensor, records: tf.Tensor) -> Any:
            record = self._learn(values, inputs)
            return i + 1, record[_FAILED_AT] < 0, put_row(records, i, record)

        records = tf.zeros([self._chunk(values.shape[0]), self.width], tf.float64)
        start = tf.constant(0), tf.constant(True), records
        taken, _, records = tf.while_loop(lambda i, fine, _: fine & (i < count), body, start)
        return taken, records

    def _learn(self, values: tf.Tensor, inputs: tf.Tensor) -> tf.Tensor:
        """One sweep and one update."""
        proposal, key = self.sampler.proposal, _random.split(self._key.read_value(), self._done)
        statistics = proposal_variables(self.sampler, trainable=False).values()
        before = [variable.read_value() for variable in statistics]
        proposal._learning = "proposal"
        try:
            terms, gradient = sweep(self.sampler, self._ascent.variables, values, inputs, key)
        finally:
            proposal._learning = None

        failed = ~tf.math.is_finite(terms)
        fine = ~tf.reduce_any(failed)
        skipped = self._ascent.step(gradient, fine)[1]
        for variable, old in zip(statistics, before, strict=True):
            variable.assign(tf.where(fine, variable, old))
        self._done.assign_add(tf.cast(fine, tf.int64))
        position = tf.where(fine, -1, tf.argmax(tf.cast(failed, tf.int32), output_type=tf.int32))
        params = [parameter._natural() for parameter in self._parameters]
        elbo = tf.reduce_sum(tf.cast(terms, tf.float64))
        return pack([elbo, skipped, position, *params], tf.float64)


def _check_length(series: Series, size: int, dim: int) -> None:
    if (steps := len(series.values)) * size * dim > MAX_PARTICLE_VALUES:
        raise UsageError(
            f"VSMC keeps {steps:,} steps × {size:,} particles × {dim:,} dimensions, which is past "
            f"the limit of {MAX_PARTICLE_VALUES:,}. Use OVSMC, or fewer particles."
        )


def _check_draws(sampler: Sampler, variables: list[tf.Variable]) -> None:
    """Refuse a draw that depends on what is learned but has no derivative: it would stay put."""
    model, shapes = sampler.model, sampler.shapes
    x, y = tf.ones([2, shapes.state_dim], model.dtype), tf.ones(shapes.observation, model.dtype)
    inputs = tf.ones([shapes.input_dim], model.dtype) if shapes.input_dim else None
    recalled = model._recall(model._new_memory(2, _random.make_key(0)))
    for method, parents in (("initial", None), ("transition", x)):
        with watching(variables) as tape:
            prior = model._prior(parents, inputs, recalled)
            law = sampler.propose(prior, parents, Observation(y, y > 0, inputs), recalled)
            if law.reparameterization_type == _laws.tfd.FULLY_REPARAMETERIZED:
                continue
            density = _laws.log_density(law, x)
        if variables and any(found is not None for found in tape.gradient(density, variables)):
            raise UsageError(
                f"VSMC differentiates the particles, but those of {type(model).__name__}.{method} "
                f"come from a {type(law).__name__}, which is not reparameterizable. Use RML or fit."
            )
