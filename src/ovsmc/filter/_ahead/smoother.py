"""Smooth one record by looking ahead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ovsmc._core._series import Series
from ovsmc.filter._ahead.approximation import Approximation


class Smoother:
    """Making one runs the forward pass, or raises `CannotLookAhead`.

    Attributes:
        exact: The states' mean and standard deviation, if their law is normal.
    """

    def __init__(self, laplace: Approximation, series: Series, size: int, seed: int) -> None:
        self._terms = laplace.density.terms
        self._filter = laplace.filter(size, [seed], mirrored=False, keep=True)
        laplace.confirm(self._filter.terms.sum(), self._filter.error, [series], seed)
        self.exact = (laplace.mode.mean.state, laplace.mode.std) if laplace.is_exact else None

    def stretches(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The first step, the states `[steps, paths, dim]` and how many are distinct in effect."""
        means = self._filter.proposal.chain.mean.state
        for start, block, variety in self._filter.paths(self._filter.size):
            states = block.state + means[start : start + len(block.state), None]
            yield start, self._terms.natural(states), np.full(len(states), variety)
