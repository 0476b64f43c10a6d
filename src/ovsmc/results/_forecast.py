"""What `forecast` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Equally likely futures.

    Attributes:
        states: `[num_samples, horizon, state_dim]`.
        observations: `[num_samples, horizon, observation_dim]`.
    """

    states: np.ndarray
    observations: np.ndarray

    def plot(self, axes: Any = None) -> Any:
        """Draw medians with 50% and 95% bands, and return the matplotlib figure.

        Args:
            axes: A figure to fill, or two axes: for the observations and for the states.
        """
        from ovsmc.results._drawing import plots

        return plots.plot_forecast(axes, self.states, self.observations)

    def __repr__(self) -> str:
        return "Forecast({:,} samples, horizon={})".format(*self.states.shape)
