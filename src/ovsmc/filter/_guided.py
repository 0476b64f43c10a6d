"""The exact proposal of a built-in model, for filters that a user gave no proposal to."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import tensorflow as tf

from ovsmc._core._errors import UsageError
from ovsmc._modelling._laws import Law, tfd
from ovsmc.filter._setup import attach
from ovsmc.filter._step import Sampler
from ovsmc.models import AR1, LinearGaussian
from ovsmc.proposals import LocallyOptimal, Proposal


def guided(sampler: Sampler) -> Sampler | None:
    """The same with the locally optimal proposal, if the model has one."""
    model = sampler.model
    if type(model) is AR1 or (isinstance(model, LinearGaussian) and not model._departures()):
        proposal = _SeenDirectly() if type(model) is AR1 else LocallyOptimal()
        with suppress(UsageError):  # A coordinate without noise.
            attach(twin := replace(sampler, proposal=proposal), 0)
            return twin
    return None


class _SeenDirectly(Proposal):
    """One Kalman update of each coordinate, where y ~ N(x, Sv²)."""

    def initial(self, prior: Law, y: tf.Tensor, observed: tf.Tensor | None = None) -> Law:
        ratio = tf.square(prior.scale / self._model.Sv)
        if observed is not None:
            ratio = tf.where(observed, ratio, 0)
        loc = prior.loc + ratio / (1 + ratio) * (y - prior.loc)
        return tfd.Normal(loc, prior.scale / tf.sqrt(1 + ratio))

    def transition(
        self, prior: Law, x: tf.Tensor, y: tf.Tensor, observed: tf.Tensor | None = None
    ) -> Law:
        return self.initial(prior, y, observed)
