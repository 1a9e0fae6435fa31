"""The report's figures. Each becomes the current one."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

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
_COLUMNS = 4
MOST_PANELS = 24  # in one figure, so that it fits a page of A4
MOST_ROWS = 40


def _in_percent(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")


def _draw(
    ax: Any, forecast: PrevalenceForecast, name: str, levels: Sequence[float], marker_size: float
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
        label="survey, 95% sampling error" if has_bars else "survey",
    )
    _in_percent(ax.yaxis)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def fan_chart(forecast: PrevalenceForecast) -> None:
    """Draw the surveys, the fitted history and the forecast's bands, with a panel for each class."""
    names = forecast.variables[::-1]
    figure, axes = plt.subplots(1, len(names), figsize=(9, 4), squeeze=False)
    for ax, name in zip(axes.flat, names):
        _draw(ax, forecast, name, list(_OPACITY), marker_size=3.5)
        ax.set(title=_TITLES[name], xlabel="year", ylabel="proportion of the population")
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def small_multiples(forecasts: Mapping[str, PrevalenceForecast]) -> None:
    """Draw a small fan chart for each series. A row has one scale, which holds all its bands whole."""
    columns = min(_COLUMNS, len(forecasts))
    rows = math.ceil(len(forecasts) / columns)
    height = 1 + 1.7 * rows
    # Margins are set by hand, since working them out for so many panels takes longer than the forecast.
    figure = plt.figure(figsize=(9, height), layout="none")
    margins = {"left": 0.09, "right": 0.99, "top": 1 - 0.8 / height, "bottom": 0.6 / height, "hspace": 0.6}
    axes = figure.subplots(rows, columns, sharex=True, sharey="row", squeeze=False, gridspec_kw=margins)
    for ax, (name, forecast) in zip(axes.flat, forecasts.items()):
        _draw(ax, forecast, forecast.variables[-1], [0.95, 0.5], marker_size=2)
        ax.set_title(textwrap.fill(name[:56], 28), fontsize="small", parse_math=False, y=1)
        ax.tick_params(labelbottom=True, labelsize="x-small", pad=0)
    for ax in axes.flat[len(forecasts) :]:
        ax.set_axis_off()
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="upper center", ncols=5, fontsize="small")
    figure.supxlabel("year", size="medium")
    figure.supylabel(f"{_TITLES[forecast.variables[-1]].lower()}, of the population", size="medium", x=0.005)


def ranking_chart(ends: pd.DataFrame, name: str) -> None:
    """Draw each series' last survey beside its forecast and interval. `ends` is from `wording.at_the_end`."""
    parts = np.array_split(np.arange(len(ends)), math.ceil(len(ends) / MOST_ROWS))
    size = (9, 1.3 + 0.16 * len(parts[0]))
    figure, axes = plt.subplots(1, len(parts), figsize=size, sharex=True, squeeze=False)
    for ax, part in zip(axes.flat, parts):
        rows = ends.iloc[part]
        ax.hlines(part, rows["lower"], rows["upper"], color=CLASS_COLOURS[name], alpha=0.6, label="95% range")
        ax.plot(
            rows["mean"], part, "o", color=CLASS_COLOURS[name], label=f"expected in {ends['time'].iloc[0]:g}"
        )
        ax.plot(rows["latest"], part, "o", color="k", markersize=3, label="last survey")
        ax.set_yticks(part, [label[:32] for label in rows.index], parse_math=False, fontsize="small")
        ax.set(
            xlabel=f"{_TITLES[name].lower()}, of the population",
            ylim=(part[0] + len(parts[0]) - 0.3, part[0] - 0.7),
        )
        _in_percent(ax.xaxis)
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)


def scenario_chart(ends: pd.DataFrame, labels: Sequence[str], until: int) -> None:
    """Draw each scenario's difference with its interval. `ends` has a row for each scenario and variable, in points."""
    _, axes = plt.subplots(1, 2, figsize=(9, 1.2 + 0.45 * len(labels)), sharex=True, sharey=True)
    indices = range(len(labels))
    for ax, name in zip(axes, ("obese", "overweight")):
        colour = CLASS_COLOURS[name]
        rows = ends.loc[[name]]
        ax.hlines(indices, rows["lower"], rows["upper"], color=colour)
        ax.plot(rows["mean"], indices, "o", color=colour)
        ax.axvline(0, color="0.4", linewidth=0.8)
        ax.set(
            title=_TITLES[name],
            xlabel=f"difference in {until}, percentage points",
            ylim=(len(labels) - 0.5, -0.5),
        )
    axes[0].set_yticks(indices, labels)
