"""A model with the computations that have been traced for it, so that many records share them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ovsmc._core._series import Series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes
from ovsmc.filter._ahead.approximation import Approximation
from ovsmc.filter._ahead.coordinates import CannotLookAhead
from ovsmc.filter._ahead.mode import Density
from ovsmc.filter._ahead.terms import Terms, as_rows

T = TypeVar("T")


class TracedModel:
    """Each computation reads the model's values anew, and its other attributes only once.

    Attributes:
        terms: For looking ahead, once they have been traced.
    """

    def __init__(self, model: StateSpaceModel, shapes: Shapes, terms: Terms | None = None) -> None:
        self.model, self.shapes, self.terms = model, shapes, terms
        self._obstacle: str | None = None
        self._kept: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave the first time that this key was used."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def laplace(self, series: Series) -> Approximation:
        """Of the states of a whole record. It raises `CannotLookAhead` if there is none."""
        if self._obstacle:
            raise CannotLookAhead(self._obstacle)
        try:
            self.terms = self.terms or Terms(self.model, self.shapes, series.inputs)
        except CannotLookAhead as obstacle:
            self._obstacle = str(obstacle)
            raise
        self.terms.copies.refresh()
        return Approximation(Density(self.terms, as_rows([series])))
