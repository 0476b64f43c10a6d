"""The log-likelihood alone, from a bootstrap filter that is compiled once and run many times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ovsmc._core._series import Series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes
from ovsmc.filter._particle_filter import filter_loop
from ovsmc.filter._resampling import systematic
from ovsmc.filter._setup import attach
from ovsmc.filter._step import Sampler
from ovsmc.proposals import Bootstrap
from ovsmc.proposals._direct import default_proposal


class BootstrapFilter:
    """It reads the model's values at each call. A model that has an exact proposal uses that."""

    def __init__(
        self,
        model: StateSpaceModel,
        shapes: Shapes,
        size: int,
        purpose: str,
        *,
        forgiving: bool = False,
    ) -> None:
        proposal = default_proposal(model, Bootstrap())
        self.sampler = sampler = Sampler(model, proposal, shapes, size, systematic, 0.5)
        attach(sampler, 0)
        self.loop, self._recorder = filter_loop(sampler, 0, purpose=purpose, forgiving=forgiving)

    def __call__(self, records: Sequence[Series], seed: int, *, watch: bool = False) -> float:
        """Minus infinity if no particle explains some observation. `watch` warns of a collapse."""
        self.loop.rewind(seed)
        total = 0.0
        for number, record in enumerate(records):
            if number:
                self.loop.restart()
            rows = self.loop.advance_all(record.values, record.inputs)
            if len(rows) < len(record.values):
                return -np.inf
            if watch:
                self._recorder.check(rows, record)
            total += float(rows["log_predictive"].sum())
        return total
