"""The figures behind each result's `plot()`. Nothing here needs TensorFlow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ovsmc._errors import UsageError
from ovsmc._tables import entries, flatten

if TYPE_CHECKING:
    from ovsmc.filter._history import History
    from ovsmc.learners._forecast import Forecast

_Z95 = 1.959964
_BUCKETS = 1200  # About one for each pixel across a panel.
_MOST_PANELS, _MOST_BANDS, _MOST_NAMED, _MOST_LINES = 6, 4, 10, 120


def _plot_history(history: History, axes: Any = None) -> Figure:
    curves = _learning_curves(history)
    figure, (top, *lower) = _panels(axes, [2.4, *[1.3] * (len(curves) + 1)])
    time = _Timeline(history.index)
    _draw_states(top, time, history.mean, history.std, "filtered state")
    _draw_learning(lower, time, curves, history.ess)
    time.label([top, *lower])
    return figure


def _plot_smoothed(result: Any, axes: Any = None) -> Figure:
    figure, (panel,) = _panels(axes, [3.2])
    time = _Timeline(result.index)
    _draw_states(panel, time, result.mean, result.std, "smoothed state")
    time.label([panel])
    return figure


def _plot_forecast(forecast: Forecast, axes: Any = None) -> Figure:
    figure, panels = _panels(axes, [2.4, 2.4])
    time = _Timeline(pd.RangeIndex(1, forecast.states.shape[1] + 1, name="steps ahead"))
    parts = {"observation": forecast.observations, "state": forecast.states}
    for panel, (name, draws) in zip(panels, parts.items(), strict=True):
        if draws.ndim > 3:  # One pixel of a frame says little.
            name, draws = "mean of the frame", draws.reshape(*draws.shape[:2], -1)
            draws = draws.mean(axis=2, keepdims=True)
        levels = np.quantile(draws[..., :_MOST_BANDS], [0.5, 0.025, 0.975, 0.25, 0.75], axis=0)
        bands = {"95%": levels[1:3], "50%": levels[3:]}
        _draw_bands(panel, time, ("median", levels[0]), bands, name, draws.shape[2])
    time.label(panels)
    return figure


def _plot_fit(result: Any, axes: Any = None) -> Figure:
    trace = result.trace
    names = [name for name in trace.columns if name != "log_likelihood"]
    estimates, errors = entries(result.params), entries(result.standard_errors)
    centres = np.array([estimates[name] for name in names])
    margins = _Z95 * np.array([errors.get(name, np.nan) for name in names])
    apart = len(names) <= _MOST_PANELS
    figure, panels = _panels(axes, [1.5] * (len(names) + 1) if apart else [2.4, 2.4, 1.5])
    time = _Timeline(trace.index.rename("iteration"))
    if apart:
        for panel, name, centre, margin in zip(panels, names, centres, margins, strict=False):
            _draw_curves(panel, time, name, {name: trace[name].to_numpy()})
            marks: dict[str, Any] = {}
            marks["estimate"] = panel.axhline(centre, color="C1", linestyle="--", linewidth=1)
            if np.isfinite(margin):
                span = centre - margin, centre + margin
                marks["95% interval"] = panel.axhspan(*span, color="C1", alpha=0.2, linewidth=0)
            _legend(panel, marks)
    else:
        _draw_intervals(panels.pop(0), names, centres, margins)
        _draw_curves(panels[0], time, "parameters", {k: trace[k].to_numpy() for k in names})
    _draw_curves(panels[-1], time, "log-likelihood", {"": trace["log_likelihood"].to_numpy()})
    time.label(panels)
    return figure


class _Timeline:
    """Draws rows against an index of any kind. A long series is drawn by its extremes."""

    def __init__(self, index: pd.Index) -> None:
        self._index, self._name = index, ", ".join(str(n) for n in index.names if n is not None)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            self._name = f"{self._name or 'date'} (UTC)"  # Local time runs backwards once a year.
            index = index.tz_convert(None)
        self._kind = index.dtype.kind
        if self._kind not in "Miuf" or not index.is_monotonic_increasing:
            self._kind, index = "O", pd.RangeIndex(len(index))
        self._x = index.to_numpy(None if self._kind == "M" else float)
        self._starts = np.arange(0, len(index), max(1, math.ceil(len(index) / _BUCKETS)))
        self._crowded = len(index) > 2 * _BUCKETS

    def line(self, panel: Axes, values: np.ndarray, highs: Any = None, **style: Any) -> Any:
        """Where rows were merged already, `values` are their lows, and `highs` their highs."""
        x, values = self._x, np.asarray(values, float)
        if self._crowded:
            highs = values if highs is None else highs
            extremes = np.fmin.reduceat(values, self._starts), np.fmax.reduceat(highs, self._starts)
            x = np.concatenate([x[:1], x[self._starts].repeat(2), x[-1:]])
            values = np.concatenate([values[:1], np.column_stack(extremes).ravel(), values[-1:]])
        known = np.pad(np.isfinite(values), 1)
        if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():  # No line would show them.
            style |= {"marker": ".", "markevery": alone.tolist()}
        style.setdefault("linewidth", 1)
        return panel.plot(x, values, **style)[0]

    def band(self, panel: Axes, low: np.ndarray, high: np.ndarray, color: str) -> Any:
        x = self._x
        if len(x) == 1:
            return panel.vlines(x, low, high, color=color, alpha=0.22, linewidth=8)
        if self._crowded:
            x = np.append(x[self._starts], x[-1:])
            low = np.append(np.fmin.reduceat(low, self._starts), low[-1])
            high = np.append(np.fmax.reduceat(high, self._starts), high[-1])
        return panel.fill_between(x, low, high, color=color, alpha=0.22, linewidth=0)

    def label(self, panels: Sequence[Axes]) -> None:
        """Give the panels one time axis, named once if they stand in a column."""
        stacked = len({round(panel.get_position().x0, 6) for panel in panels}) == 1
        for panel in panels:
            if len(self._x) > 1 and self._x[0] < self._x[-1]:
                panel.set_xlim(self._x[0], self._x[-1])
            if self._kind == "M":
                panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
                panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
            elif self._kind != "f":
                ticks = 5 if self._kind == "O" else 8
                whole = MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
                panel.xaxis.set_major_locator(whole)
                text = partial(_tick_text, self._index if self._kind == "O" else None)
                panel.xaxis.set_major_formatter(FuncFormatter(text))
            if stacked and panel is not panels[-1]:
                panel.tick_params(labelbottom=False)
            else:
                panel.set_xlabel(_plain(self._name or ("date" if self._kind == "M" else "step")))


def _tick_text(labels: pd.Index | None, x: float, _: object) -> str:
    if labels is None:
        return f"{x:,.0f}" if abs(x) >= 10_000 else f"{x:.0f}"  # A year has no comma.
    if not 0 <= round(x) < len(labels):
        return ""
    label = labels[round(x)]
    parts = label if isinstance(label, tuple) else (label,)
    return _plain(", ".join(str(part).removesuffix(" 00:00:00") for part in parts), 24)


def _learning_curves(history: History) -> dict[str, dict[str, np.ndarray]]:
    """The curves of each panel, under its name."""
    learned = {name: history.params[name] for name in history._learned}
    if len(learned) > _MOST_PANELS:
        return {"parameters": flatten(learned)}
    return {name: flatten({name: values}) for name, values in learned.items()}


def _draw_learning(
    panels: Sequence[Axes],
    time: _Timeline,
    curves: dict[str, dict[str, np.ndarray]],
    ess: np.ndarray,
) -> None:
    """A panel for each group of curves, and the last for the ESS."""
    for panel, (name, group) in zip(panels[:-1], curves.items(), strict=True):
        _draw_curves(panel, time, name, group)
    if len(ess) < 200:
        time.line(panels[-1], ess)
    else:  # The ESS jumps at every step, which hides its trend.
        window = len(ess) // 50
        trend = pd.Series(ess).rolling(window, min_periods=1).mean().to_numpy()
        each = time.line(panels[-1], ess, color="C0", alpha=0.3, linewidth=0.6)
        _legend(panels[-1], {"ESS": each, "moving mean": time.line(panels[-1], trend, color="C0")})
    panels[-1].set(ylabel="ESS / particles", ylim=(0, 1.04))


def _draw_curves(panel: Axes, time: _Timeline, name: str, curves: dict[str, np.ndarray]) -> None:
    style = {"linewidth": 0.6, "alpha": 0.7} if len(curves) > _MOST_NAMED else {}
    lines = {k: time.line(panel, curves[k], **style) for k in list(curves)[:_MOST_LINES]}
    if len(curves) > _MOST_NAMED:
        _note_count(panel, len(lines), len(curves), "entries")
    elif len(curves) > 1:
        _legend(panel, lines)
    panel.set_ylabel(_plain(name, 24))
    panel.ticklabel_format(axis="y", useOffset=False)


def _draw_states(
    panel: Axes, time: _Timeline, mean: np.ndarray, std: np.ndarray, name: str
) -> None:
    centre, margin = mean[:, :_MOST_BANDS], _Z95 * std[:, :_MOST_BANDS]
    bands = {"95%": (centre - margin, centre + margin)}
    _draw_bands(panel, time, ("mean", centre), bands, name, mean.shape[1])


def _draw_bands(
    panel: Axes,
    time: _Timeline,
    middle: tuple[str, np.ndarray],
    bands: dict[str, Any],
    name: str,
    dim: int,
) -> None:
    """`middle` is a named `[steps, shown]` array, and a band is a pair of them, widest first."""
    (statistic, centre), marks = middle, {}
    for i in range(centre.shape[1]):
        line = time.line(panel, centre[:, i], color=f"C{i}")
        marks[statistic if dim == 1 else f"{statistic}[{i}]"] = line
    for i in range(centre.shape[1]):
        layers: tuple[Any, ...] = ()
        for level, (low, high) in bands.items():
            layers += (time.band(panel, low[:, i], high[:, i], f"C{i}"),)
            marks.setdefault(f"{level} band", layers)
    _legend(panel, marks)
    if dim > centre.shape[1]:
        _note_count(panel, centre.shape[1], dim, "dimensions")
    panel.set_ylabel(_plain(name))


def _draw_intervals(
    panel: Axes, names: list[str], centres: np.ndarray, margins: np.ndarray
) -> None:
    panel.errorbar(np.arange(len(names)), centres, margins, fmt=".", linewidth=1)
    places = range(0, len(names), math.ceil(len(names) / 40))
    panel.set_xticks(places, [_plain(names[i], 16) for i in places], rotation=90, size="small")
    panel.set_ylabel("estimate, 95% interval")


def _legend(panel: Axes, marks: dict[str, Any]) -> None:
    """Above the panel, where it hides nothing and needs no search for a free corner."""
    panel.legend(
        list(marks.values()),
        [_plain(name, 32) for name in marks],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=6,
        fontsize="small",
        frameon=False,
        borderpad=0.1,
        borderaxespad=0.1,
        columnspacing=1,
        handlelength=1.4,
    )


def _note_count(panel: Axes, shown: int, total: int, things: str) -> None:
    text = f"first {shown} of " * (shown < total) + f"{total:,} {things}"
    panel.set_title(text, loc="left", fontsize="small", pad=3)


def _plain(text: object, most: int = 80) -> str:
    """A user's text, which matplotlib would read as a formula between dollar signs."""
    words = " ".join(str(text).split())
    return (words if len(words) <= most else words[: most - 1] + "…").replace("$", r"\$")


def _panels(axes: Any, heights: Sequence[float]) -> tuple[Figure, list[Axes]]:
    """The user's axes, or a new column of them with these heights in inches."""
    if axes is None:
        axes = plt.figure(figsize=(9, sum(heights) + 0.6), layout="constrained")
    if isinstance(axes, FigureBase):
        if not axes.axes:
            axes.subplots(len(heights), height_ratios=heights)
            axes.align_ylabels()
        axes = axes.axes
    panels: list[Any] = list(np.array(axes, object).flat)
    if not all(isinstance(panel, Axes) for panel in panels):
        raise UsageError("axes must be a matplotlib figure, or matplotlib axes.")
    if len(panels) != len(heights):
        raise UsageError(
            f"This plot needs {len(heights)} axes, but got {len(panels)}. "
            "An empty figure gets as many as it needs."
        )
    figure = panels[0].figure.figure  # The second step leads out of a subfigure.
    figure._repr_mimebundle_ = partial(_shown, figure)
    return figure, panels


def _shown(figure: Figure, **_: object) -> dict[str, object]:
    """A notebook shows a cell's value and then every open figure. So close one that is shown."""
    if "inline" in plt.get_backend():
        plt.close(figure)
    return {}
