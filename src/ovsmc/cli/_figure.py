"""The commands' figures: the data, the filtered state, and how the estimates were reached."""

from __future__ import annotations

import math
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ovsmc._drawing.panels import (
    MOST_BANDS,
    MOST_PANELS,
    Z95,
    draw_bands,
    draw_learning,
    draw_states,
    learning_curves,
    legend,
    make_panels,
)
from ovsmc._drawing.timeline import Timeline, plain
from ovsmc._files import replacing
from ovsmc._tables import entries, unflatten
from ovsmc.cli._sketch import Sketch
from ovsmc.filter._history import History

if TYPE_CHECKING:
    from ovsmc.models import StateSpaceModel


class Data(NamedTuple):
    """The observations. A row that stands for several has their lowest and highest values."""

    names: Sequence[str]
    low: np.ndarray
    high: np.ndarray
    unit: str

    @classmethod
    def of(cls, series: pd.DataFrame, unit: str) -> Data:
        return cls(list(series), series.to_numpy(), series.to_numpy(), unit)


def learning_figure(
    title: str, data: Data, history: History, volatility: bool, fitted: dict[str, Any] | None = None
) -> Figure:
    """`fitted` values are drawn across their learning curves."""
    curves = learning_curves(history)
    heights = [1.7, 2.0, *[1.15] * (len(curves) + 1)]
    figure, panels = make_panels(_blank(title, sum(heights)), heights)
    time = _draw_filter(panels[:2], data, history, volatility)
    draw_learning(panels[2:], time, curves, history.ess)
    if fitted:
        for panel, name in zip(panels[2:-1], curves, strict=True):
            best = panel.axhline(fitted[name], color="C1", linestyle="--", linewidth=1)
            if panel is panels[2]:
                legend(panel, {"streaming": panel.lines[0], "maximum likelihood": best})
    time.label(panels)
    return figure


def fit_figure(title: str, data: Data, result: Any, volatility: bool) -> Figure:
    heights = [4.0, 1.3 * min(result.trace.shape[1], MOST_PANELS + 1) + 0.4]
    figure = _blank(title, sum(heights))
    grid = figure.add_gridspec(2, height_ratios=heights)
    upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    panels = make_panels(upper, [1.7, 2.0])[1]
    _draw_filter(panels, data, result.history, volatility).label(panels)
    result.plot(lower)
    return figure


def unpack(
    sketch: Sketch, model: StateSpaceModel, index: pd.Index | None
) -> tuple[np.ndarray, np.ndarray, History]:
    """A sketch's lows, highs and history. `index` is that of the whole series, if it is known."""
    steps, labels, low, high, results = sketch.parts()
    if index is not None:
        index = index[steps]
    else:
        index = _from_labels(labels) if labels[-1] else pd.Index(steps, name="step")
    params, parameters = unflatten(results, model._parameter_shapes()), model._parameters()
    mean, std = np.hsplit(results[:, len(entries(model.params())) : -2], 2)
    ess, log_predictive = results[:, -2:].T
    learned = tuple(name for name, parameter in parameters.items() if parameter.trainable)
    history = History(params, mean, std, ess, log_predictive, math.nan, 0, 0, 0, index, learned)
    return low, high, history


def unit(args: Namespace) -> str:
    return "log return, %" if args.log_returns else "observation"


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _blank(title: str, height: float) -> Figure:
    figure = Figure(figsize=(9, height + 1), layout="constrained")
    figure.suptitle(plain(title))
    return figure


def _draw_filter(panels: Sequence[Any], data: Data, history: History, volatility: bool) -> Timeline:
    (upper, lower), time = panels, Timeline(history.index)
    marks = {}
    for i, name in enumerate(data.names[:MOST_BANDS]):
        style = {"color": f"C{i}", "linewidth": 0.6, "alpha": 1 if len(data.names) == 1 else 0.6}
        marks[name] = time.line(upper, data.low[:, i], highs=data.high[:, i], **style)
    legend(upper, marks)
    upper.set_ylabel(data.unit)
    if volatility:
        beta = history.params["beta"].reshape(len(history), -1)
        middle, *band = (
            (beta * np.exp((history.mean + z * history.std) / 2))[:, :MOST_BANDS]
            for z in (0, -Z95, Z95)
        )
        dim = beta.shape[1]
        draw_bands(lower, time, ("median", middle), {"95%": band}, "volatility", dim)
        lower.set_ylim(bottom=0)
    else:
        draw_states(lower, time, history.mean, history.std, "filtered state")
    return time


def _from_labels(labels: np.ndarray) -> pd.Index:
    """A stream's labels are text. Only ISO dates are surely dates."""
    try:
        if "-" in labels[0][1:]:
            return pd.to_datetime(labels, format="ISO8601", utc=True).tz_convert(None)
    except (ValueError, TypeError):
        pass
    return pd.Index(labels, name="label")
