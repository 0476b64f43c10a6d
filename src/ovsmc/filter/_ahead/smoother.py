"""Smooth one record by looking ahead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from ovsmc._core._series import Series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._dynamics import Memory
from ovsmc._modelling._probe import Shapes
from ovsmc.filter._ahead.approximation import Approximation
from ovsmc.filter._ahead.mode import Density
from ovsmc.filter._ahead.terms import Terms, as_rows
from ovsmc.filter._step import Cloud


class Smoother:
    """Making one runs the forward pass, or raises `CannotLookAhead`.

    Attributes:
        exact: The states' mean and standard deviation, if their law is normal.
    """

    def __init__(
        self, model: StateSpaceModel, series: Series, shapes: Shapes, size: int, seed: int
    ) -> None:
        self._terms = terms = Terms(model, shapes, series.inputs)
        laplace = Approximation(Density(terms, as_rows([series])))
        self._filter = laplace.filter(size, [seed], mirrored=False, keep=True)
        laplace.confirm(self._filter.terms.sum(), self._filter.error, [series], seed)
        shape, chain = laplace.shape, laplace.mode
        plain = shape == "normal" and not terms.coordinates.positive.any()
        self.exact = (chain.mean.state, chain.std) if plain else None

    def stretches(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The first step, the states `[steps, paths, dim]` and how many are distinct in effect."""
        means = self._filter.proposal.chain.mean.state
        for start, block, variety in self._filter.paths(self._filter.size):
            states = block.state + means[start : start + len(block.state), None]
            yield start, self._terms.natural(states), np.full(len(states), variety)

    def last_cloud(self, size: int) -> Cloud:
        dtype = self._terms.model.dtype
        particles = tf.constant(self._terms.natural(self._filter.last_states(size)), dtype)
        return Cloud(particles, tf.constant(np.full(size, -np.log(size)), dtype), Memory())
