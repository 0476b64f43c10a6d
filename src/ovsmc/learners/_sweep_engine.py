"""VSMC's compiled loop: sweep the record, update, and go round again."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc import _random
from ovsmc._compile import Compiled, put_row
from ovsmc._errors import UsageError
from ovsmc._series import Series
from ovsmc.filter._setup import attach
from ovsmc.filter._step import Observation, Sampler
from ovsmc.learners._algorithm import divide_variables, proposal_variables
from ovsmc.learners._ascent import Ascent, pack, watching
from ovsmc.learners._base import Origin
from ovsmc.learners._sweep import sweep
from ovsmc.models import _laws

# A sweep's record: these three, then the model's parameters.
ELBO, SKIPPED, FAILED_AT, PARAMS = range(4)


class SweepEngine:
    """The compiled loop over sweeps, and the variables that it reads."""

    def __init__(self, sampler: Sampler, optimizer: Any, seed: int) -> None:
        self.sampler, model = sampler, sampler.model
        new = attach(sampler, seed)
        variables = [v for part in divide_variables(sampler) for v in part.values()]
        _check_draws(sampler, variables)
        # Every sweep meets the same outliers, so a guard would have nothing to single out.
        self._ascent = Ascent(variables, optimizer, model.dtype, guard=False)
        self._parameters = list(model._parameters().values())
        self.width = PARAMS + sum(math.prod(p.shape) for p in self._parameters)
        self._key = tf.Variable(_random.make_key(seed), trainable=False)
        self._done = tf.Variable(0, dtype=tf.int64, trainable=False)
        self._origin = Origin(sampler, [*self._ascent.state.values(), self._done], new=new)
        self._compiled: dict[int, Compiled] = {}

    def reset(self, seed: int) -> None:
        self._key.assign(_random.make_key(seed))
        self._origin.restore(seed)

    def advance(self, series: Series, sweeps: int) -> np.ndarray:
        """Take some of the sweeps and return their records. One that fails is the last."""
        steps = len(series.values)
        if steps not in self._compiled:
            self._compiled[steps] = Compiled(self._run)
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
            return i + 1, record[FAILED_AT] < 0, put_row(records, i, record)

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


def _check_draws(sampler: Sampler, variables: list[tf.Variable]) -> None:
    """Refuse a draw that depends on what is learned but has no derivative: it would stay put."""
    model, shapes = sampler.model, sampler.shapes
    x, y = tf.ones([2, shapes.state_dim], model.dtype), tf.ones(shapes.observation, model.dtype)
    inputs = tf.ones([shapes.input_dim], model.dtype) if shapes.input_dim else None
    for method, parents in (("initial", None), ("transition", x)):
        with watching(variables) as tape:
            prior = model._prior(parents, inputs, None)
            law = sampler.propose(prior, parents, Observation(y, y > 0, inputs), None)
            if law.reparameterization_type == _laws.tfd.FULLY_REPARAMETERIZED:
                continue
            density = _laws.log_density(law, x)
        if variables and any(found is not None for found in tape.gradient(density, variables)):
            raise UsageError(
                f"VSMC differentiates the particles, but those of {type(model).__name__}.{method} "
                f"come from a {type(law).__name__}, which is not reparameterizable. Use RML or fit."
            )
