"""The figures behind each result's `plot()`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ovsmc.results._drawing.panels import (
    MOST_BANDS,
    MOST_PANELS,
    Track,
    draw_bands,
    draw_curves,
    draw_intervals,
    draw_learning,
    draw_noisy,
    draw_states,
    group_curves,
    legend,
    make_panels,
)
from ovsmc.results._drawing.timeline import Timeline


def plot_history(axes: Any, track: Track) -> Figure:
    figure, (top, *lower) = make_panels(axes, [2.4, *[1.3] * (len(track.curves()) + 1)])
    time = Timeline(track.index)
    draw_states(top, time, track.mean, track.std, "filtered state", track.quantiles)
    draw_learning(lower, time, track)
    time.label([top, *lower])
    return figure


def plot_states(
    axes: Any,
    index: pd.Index,
    mean: np.ndarray,
    std: np.ndarray,
    name: str,
    quantiles: dict[float, np.ndarray] | None = None,
) -> Figure:
    figure, (panel,) = make_panels(axes, [3.2])
    time = Timeline(index)
    draw_states(panel, time, mean, std, name, quantiles)
    time.label([panel])
    return figure


def plot_sweeps(axes: Any, params: dict[str, np.ndarray], elbo: np.ndarray) -> Figure:
    curves = group_curves(params)
    figure, panels = make_panels(axes, [*[1.3] * len(curves), 2.0])
    time = Timeline(pd.RangeIndex(len(elbo), name="sweep"))
    for panel, (name, group) in zip(panels, curves.items(), strict=False):
        draw_curves(panel, time, name, group)
    draw_noisy(panels[-1], time, "ELBO", elbo)
    panels[-1].set_ylabel("ELBO")
    time.label(panels)
    return figure


def plot_forecast(axes: Any, states: np.ndarray, observations: np.ndarray) -> Figure:
    figure, panels = make_panels(axes, [2.4, 2.4])
    time = Timeline(pd.RangeIndex(1, states.shape[1] + 1, name="steps ahead"))
    parts = {"observation": observations, "state": states}
    for panel, (name, draws) in zip(panels, parts.items(), strict=True):
        if draws.ndim > 3:  # One pixel of a frame says little.
            name, draws = "mean of the frame", draws.reshape(*draws.shape[:2], -1)
            draws = draws.mean(axis=2, keepdims=True)
        levels = np.quantile(draws[..., :MOST_BANDS], [0.5, 0.025, 0.975, 0.25, 0.75], axis=0)
        bands = {"95%": levels[1:3], "50%": levels[3:]}
        draw_bands(panel, time, ("median", levels[0]), bands, name, draws.shape[2])
    time.label(panels)
    return figure


def plot_fit(axes: Any, trace: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """`table` has each number's `estimate`, and the `lower` and `upper` ends of its interval."""
    names = [name for name in trace.columns if name != "log_likelihood"]
    apart = len(names) <= MOST_PANELS
    figure, panels = make_panels(axes, [1.5] * (len(names) + 1) if apart else [2.4, 2.4, 1.5])
    time = Timeline(trace.index.rename("iteration"))
    if apart:
        for panel, name in zip(panels, names, strict=False):
            draw_curves(panel, time, name, {name: trace[name].to_numpy()})
            centre, *span = table.loc[name, ["estimate", "lower", "upper"]]
            marks: dict[str, Any] = {}
            marks["estimate"] = panel.axhline(centre, color="C1", linestyle="--", linewidth=1)
            if np.isfinite(span).all():
                marks["95% interval"] = panel.axhspan(*span, color="C1", alpha=0.2, linewidth=0)
            legend(panel, marks)
    else:
        draw_intervals(panels.pop(0), table.loc[names])
        draw_curves(panels[0], time, "parameters", {k: trace[k].to_numpy() for k in names})
    draw_curves(panels[-1], time, "log-likelihood", {"": trace["log_likelihood"].to_numpy()})
    time.label(panels)
    return figure
