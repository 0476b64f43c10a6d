"""What `smooth` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ovsmc._core._tables import flatten


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed:
    """The law of each state given all the observations.

    Attributes:
        mean: `[steps, state_dim]`.
        std: `[steps, state_dim]`.
        index: The observations' pandas index, or else their positions.
    """

    mean: np.ndarray
    std: np.ndarray
    index: pd.Index

    def to_frame(self) -> pd.DataFrame:
        """A table with a column for each coordinate's mean and standard deviation."""
        return pd.DataFrame(flatten({"mean": self.mean, "std": self.std}, squeeze=True), self.index)

    def plot(self, axes: Any = None) -> Any:
        """Draw the mean with a 95% band on `axes`, a figure or an axes, and return the figure."""
        from ovsmc.results._drawing import plots

        return plots.plot_smoothed(axes, self.index, self.mean, self.std)

    def __repr__(self) -> str:
        return "Smoothed({:,} rows, state_dim={})".format(*self.mean.shape)
