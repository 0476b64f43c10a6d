"""Choose between the two searches."""

from __future__ import annotations

from typing import Any

import numpy as np

from ovsmc._core._errors import UsageError
from ovsmc._modelling._audit import audit, lacks_noise
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes
from ovsmc._modelling._vector import ParameterVector
from ovsmc.filter._ahead import guide
from ovsmc.filter._ahead.coordinates import CannotLookAhead
from ovsmc.filter._ahead.terms import Terms
from ovsmc.filter._backward import require_markov
from ovsmc.fitting._records import Records
from ovsmc.fitting._result import Fit
from ovsmc.fitting._scorer import Scorer
from ovsmc.fitting._search import Search
from ovsmc.fitting._search_ahead import AheadSearch
from ovsmc.fitting._trail import Trail

MAX_PARAMETERS = 200


class Fitter:
    """Fits one model to any number of data sets, and traces each computation once."""

    def __init__(
        self, model: StateSpaceModel, shapes: Shapes, size: int | None, method: str = "auto"
    ) -> None:
        guide.check_method(method)
        require_markov(model, "fit", "Use OVSMC.")
        self.model, self.shapes, self.size, self.method = model, shapes, size, method
        self.space = ParameterVector(model)
        if not self.space.size:
            raise UsageError(f"{type(model).__name__} has no trainable parameter to fit.")
        if self.space.size > MAX_PARAMETERS:
            raise UsageError(
                f"fit takes at most {MAX_PARAMETERS} parameters, and this model has "
                f"{self.space.size:,}. Use OVSMC."
            )
        self._scorers: dict[int, Scorer] = {}
        self._terms: Terms | None = None

    def __call__(self, records: Records, seed: int, bar: Any) -> Fit:
        start = self.space.read()
        try:
            return self._search(records, seed, bar, start)
        except BaseException:
            self.space.write(start)
            raise

    def _search(self, records: Records, seed: int, bar: Any, start: np.ndarray) -> Fit:
        if self.method != "particles":
            try:
                self._terms = self._terms or Terms(self.model, self.shapes, records.inputs)
                return AheadSearch(
                    self._terms, Trail(self.model, self.shapes, records, seed, bar), self.size
                ).run()
            except CannotLookAhead as reason:
                if self.method == "look-ahead":
                    raise guide.refusal(self.model, reason) from None
                self.space.write(start)
                self._require_density(records.inputs[-1], reason)
        trail = Trail(self.model, self.shapes, records, seed, bar)
        return Search(self._scorer, trail, self.size).run()

    def _require_density(self, inputs: np.ndarray, reason: CannotLookAhead) -> None:
        if lacks_noise(self.model, self.shapes, inputs):
            raise UsageError(
                f"{type(self.model).__name__} moves a coordinate without noise, so fit must look "
                f"ahead, which cannot serve it here: {reason}. Try other starting values, or give "
                "that coordinate noise. Likelihood and particle_filter take the model as it is."
            ) from None
        audit(self.model, self.shapes, inputs, learning=True)

    def _scorer(self, size: int) -> Scorer:
        if size not in self._scorers:
            self._scorers[size] = Scorer(self.model, self.shapes, size)
        return self._scorers[size]
