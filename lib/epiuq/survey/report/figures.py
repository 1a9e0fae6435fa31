"""The report's figures. Each becomes the current one."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator

from epiuq.results.labels import tails
from epiuq.style import CLASS_COLOURS
from epiuq.survey.forecast import PrevalenceForecast

_TITLES = {
    "obese": "Obese",
    "overweight": "Overweight, but not obese",
    "excess_weight": "Overweight or obese",
}
_OPACITY = {0.95: 0.18, 0.8: 0.3, 0.5: 0.5}
_PANEL_HEIGHT = 1.1  # inches
MOST_PANELS = 24  # in one figure, so that it fits a page of A4
MOST_ROWS = 40


class Style(NamedTuple):
    """The words of a figure, and whether it is for a telephone's screen."""

    people: str = "the population"
    noun: str = "survey"
    is_narrow: bool = False

    @property
    def width(self) -> float:
        """In inches."""
        return 4.0 if self.is_narrow else 9.0


_USUAL = Style()


def _wrapped(label: str, width: int) -> str:
    return textwrap.fill(label, width, break_on_hyphens=False)


def _in_percent(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")


def _draw(
    ax: Any, forecast: PrevalenceForecast, name: str, levels: Sequence[float], marker_size: float, noun: str
) -> None:
    colour = CLASS_COLOURS[name]
    survey = forecast.survey
    is_shown = forecast.times >= survey.index[0]
    years = forecast.times[is_shown]
    limits = forecast.quantile(np.ravel([tails(level) for level in levels]))[name].values[:, is_shown]
    for level, lower, upper in zip(levels, limits[::2], limits[1::2]):
        pale = 1 - _OPACITY[level] * (1 - np.array(to_rgb(colour)))
        ax.fill_between(years, lower, upper, color=pale, linewidth=0, label=f"{level:.0%} range")
    mean = forecast.mean[name].to_series()[is_shown]
    ax.plot(mean.loc[: survey.index[-1]], color="0.25", linewidth=1, label="fitted history")
    ax.plot(mean.loc[survey.index[-1] :], "--", color="0.25", linewidth=1, label="expected value")
    errors = 1.96 * np.sqrt(survey[name] * (1 - survey[name]) / survey["sample_size"])
    has_bars = errors.notna().any()
    ax.errorbar(
        survey.index,
        survey[name],
        yerr=errors.fillna(0) if has_bars else None,
        fmt="o",
        color="k",
        markersize=marker_size,
        elinewidth=0.8,
        label=f"{noun}, with its 95% limits" if has_bars else noun,
    )
    _in_percent(ax.yaxis)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def fan_chart(forecast: PrevalenceForecast, style: Style = _USUAL) -> None:
    """Draw the surveys, the fitted history and the forecast's bands, with a panel for each class on one scale."""
    names = forecast.variables[::-1]
    shape = (len(names), 1) if style.is_narrow else (1, len(names))
    height = 0.9 + 2.6 * len(names) if style.is_narrow else 4
    figure, axes = plt.subplots(*shape, figsize=(style.width, height), sharey=True, squeeze=False)
    for ax, name in zip(axes.flat, names):
        _draw(ax, forecast, name, list(_OPACITY), 3.5, style.noun)
        ax.set(title=_TITLES[name], xlabel="year", ylabel=f"percent of {style.people}")
        ax.tick_params(labelleft=True)
    entries = axes.flat[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=2 if style.is_narrow else 3)


def small_multiples(forecasts: Mapping[str, PrevalenceForecast], style: Style = _USUAL) -> None:
    """Draw a small fan chart for each series. A row has one scale, which holds all its bands whole."""
    columns = min(2 if style.is_narrow else 4, len(forecasts))
    rows = math.ceil(len(forecasts) / columns)
    titles = [_wrapped(name, 22 if style.is_narrow else 28) for name in forecasts]
    # Margins are in inches and set by hand, since working them out for so many panels takes longer than the forecast.
    title_height = 0.1 + 0.16 * max(title.count("\n") + 1 for title in titles)
    gap = 0.25 + title_height
    legend_height = 0.7 if style.is_narrow else 0.4
    height = legend_height + title_height + rows * _PANEL_HEIGHT + (rows - 1) * gap + 0.6
    margins = {
        "left": 0.75 / style.width,
        "right": 0.97,
        "top": 1 - (legend_height + title_height) / height,
        "bottom": 0.6 / height,
        "hspace": gap / _PANEL_HEIGHT,
    }
    figure = plt.figure(figsize=(style.width, height), layout="none")
    axes = figure.subplots(rows, columns, sharex=True, sharey="row", squeeze=False, gridspec_kw=margins)
    for ax, title, forecast in zip(axes.flat, titles, forecasts.values()):
        _draw(ax, forecast, forecast.variables[-1], [0.95, 0.5], 2, style.noun)
        ax.set_title(title, fontsize="small", parse_math=False, y=1)
        ax.xaxis.set_major_locator(
            MaxNLocator(3 if style.is_narrow else 4, integer=True, steps=[1, 2, 5, 10])
        )
        ax.tick_params(labelbottom=True, labelsize="small", pad=0)
    for ax in axes.flat[len(forecasts) :]:
        ax.set_axis_off()
    entries = axes.flat[0].get_legend_handles_labels()
    figure.legend(*entries, loc="upper center", ncols=2 if style.is_narrow else 5, fontsize="small")
    figure.supxlabel("year", size="medium", y=0.1 / height)
    figure.supylabel(
        f"{_TITLES[forecast.variables[-1]].lower()}, percent of {style.people}", size="medium", x=0.005
    )


def ranking_chart(ends: pd.DataFrame, name: str, style: Style = _USUAL) -> None:
    """Draw each series' last survey beside its forecast and interval. `ends` is from `wording.at_the_end`."""
    labels = [_wrapped(label, 20 if style.is_narrow else 32) for label in ends.index]
    lines = np.array([label.count("\n") + 1 for label in labels])
    parts = np.array_split(np.arange(len(ends)), 1 if style.is_narrow else math.ceil(len(ends) / MOST_ROWS))
    tallest = max(lines[part].sum() for part in parts)
    size = (style.width, 1.3 + 0.18 * tallest)
    figure, axes = plt.subplots(1, len(parts), figsize=size, sharex=True, squeeze=False)
    colour = CLASS_COLOURS[name]
    for ax, part in zip(axes.flat, parts):
        rows = ends.iloc[part]
        places = lines[part].cumsum() - lines[part] / 2
        ax.hlines(places, rows["lower"], rows["upper"], color=colour, alpha=0.6, label="95% range")
        ax.plot(rows["mean"], places, "o", color=colour, label=f"expected in {ends['time'].iloc[0]:g}")
        ax.plot(rows["latest"], places, "o", color="k", markersize=3, label=f"last {style.noun}")
        ax.set_yticks(places, [labels[row] for row in part], parse_math=False, fontsize="small")
        label = f"{_TITLES[name].lower()}, percent of {style.people}"
        ax.set(xlabel=_wrapped(label, 26 if style.is_narrow else 60), ylim=(tallest + 0.2, -0.2))
        _in_percent(ax.xaxis)
    entries = axes.flat[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=2 if style.is_narrow else 3)


def scenario_chart(ends: pd.DataFrame, labels: Sequence[str], until: int, style: Style = _USUAL) -> None:
    """Draw each scenario's difference with its interval. `ends` has a row for each scenario and variable, in points."""
    shape = (2, 1) if style.is_narrow else (1, 2)
    size = (style.width, shape[0] * (1.2 + 0.45 * len(labels)))
    _, axes = plt.subplots(*shape, figsize=size, sharex=True, sharey=True)
    indices = range(len(labels))
    axis_label = _wrapped(f"difference in {until}, percentage points", 20 if style.is_narrow else 60)
    for ax, name in zip(axes, ("obese", "overweight")):
        colour = CLASS_COLOURS[name]
        rows = ends.loc[[name]]
        ax.hlines(indices, rows["lower"], rows["upper"], color=colour)
        ax.plot(rows["mean"], indices, "o", color=colour)
        ax.axvline(0, color="0.4", linewidth=0.8)
        ax.set(title=_TITLES[name], xlabel=axis_label, ylim=(len(labels) - 0.5, -0.5))
        ax.tick_params(labelbottom=True)
    axes[0].set_yticks(indices, [_wrapped(label, 22 if style.is_narrow else 60) for label in labels])
