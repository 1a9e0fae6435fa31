"""The plots that results draw."""

import fnmatch
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from matplotlib.ticker import Locator, MaxNLocator

from epiuq.checks import Array, as_list, check_choice
from epiuq.model.display import Display
from epiuq.model.groups import families
from epiuq.results.labels import tails
from epiuq.style import PALETTE, axes, colour, colours_of

SENSITIVITIES = {
    "prcc": "partial rank correlation",
    "first": "first-order Sobol index",
    "total": "total Sobol index",
}
_LEGEND_ROWS = 8


class _RoundDates(Locator):
    """Ticks at round dates, on an axis that stays in the model's time so that other lines can be added."""

    def __init__(self, display: Display) -> None:
        self.display = display

    def __call__(self) -> Any:
        ends = map(self.display.dates, sorted(self.axis.get_view_interval()))  # type: ignore[union-attr]
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        days = locator.tick_values(*(end.round("s") for end in ends))
        origin, one_later = matplotlib.dates.date2num([self.display.dates(0), self.display.dates(1)])
        return (days - origin) / (one_later - origin)


def label_axes(ax: Any, display: Display) -> None:
    """Label the axes with dates, calendar years and percent, where the model asks for them."""
    if display.start_date:
        ax.set_xlabel("date")
        ax.xaxis.set_major_locator(_RoundDates(display))
        ax.xaxis.set_major_formatter(
            lambda time, _: display.dates(time).round("s").strftime("%d %b\n%Y").lstrip("0")
        )
    elif display.start_year is None:
        ax.set_xlabel(display.time_unit.replace("$", r"\$") or "time")
    else:
        ax.set_xlabel("year")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if display.percent:
        ax.yaxis.set_major_formatter(
            lambda fraction, _: f"{100 * fraction:.10g}%" if abs(fraction) > 1e-12 else "0%"
        )


def _chosen(variables: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    chosen = []
    for pattern in as_list(variables or known):
        matches = [name for name in known if fnmatch.fnmatchcase(name, str(pattern))]
        if not matches:
            check_choice(pattern, known, "variable")
        chosen += matches
    return chosen


def _colours(names: Sequence[str], known: Sequence[str], display: Display) -> Sequence[Any]:
    """Give each variable the same colour in every plot while the palette lasts; many groups get a gradient."""
    if len(known) > len(PALETTE):
        return PALETTE if len(names) <= len(PALETTE) else sns.color_palette("viridis", len(names))
    colours = colours_of({name: display.label(name) for name in known})
    return [colours[name] for name in names]


def _draw(
    forecast: Any,
    names: Sequence[str],
    ax: Any,
    bands: list[Any],
    data: pd.DataFrame | None,
    are_counts: bool,
) -> None:
    """Draw some variables on one axis. They are counts out of trials, or else in the model's own units."""
    display = replace(forecast.display, percent=False) if are_counts else forecast.display
    x = display.axis(forecast.times)
    crowded = len(names) > len(PALETTE)
    alpha = (0.1 if crowded else 0.25) / math.sqrt(len(bands))
    for name, shade in zip(names, _colours(names, forecast.variables, display)):
        for band in bands:
            ax.fill_between(x, *band[name].values, color=shade, alpha=alpha, linewidth=0)
        ax.plot(x, forecast.mean[name], color=shade, label=display.label(name))
        if data is not None and name in data:
            when = display.axis(data.index.to_numpy())
            ax.plot(
                when, data[name], "o", color=shade, markeredgecolor="white", markersize=4 if crowded else 6
            )
    label_axes(ax, display)
    if are_counts:
        ax.set_ylabel(ax.get_ylabel() or "number in the sample")
    elif not ax.get_ylabel() and (display.percent or len(names) == 1):
        ax.set_ylabel("proportion of the population" if display.percent else display.label(names[0]))
    if crowded:
        columns = math.ceil(len(names) / _LEGEND_ROWS)
        ax.legend(ncols=columns, loc="upper left", bbox_to_anchor=(1, 1), fontsize="x-small", columnspacing=1)
    else:
        ax.legend()


def _panels(names: list[str]) -> list[list[str]]:
    """Give each family of a large model a panel, and the variables that are in none another."""
    panels = [family for family in families(names).values() if len(family) > 1]
    if len(names) <= len(PALETTE) or len(panels) < 2:
        return [names]
    return [*panels, [name for name in names if not any(name in panel for panel in panels)]]


def plot_forecast(
    forecast: Any,
    variables: str | Sequence[str] | None,
    ax: Any,
    levels: Array,
    data: pd.DataFrame | None,
    out_of_trials: Sequence[str],
) -> Any:
    """Draw a forecast. Counts out of trials get a panel of their own or, on given axes, the right-hand axis."""
    names = _chosen(variables, forecast.variables)
    bands = [forecast.quantile(tails(level)) for level in levels]
    counts = [name for name in names if name in out_of_trials]
    others = [name for name in names if name not in counts]
    panels = list(filter(None, [*(_panels(others) if ax is None else [others]), counts]))
    if len(panels) == 1:
        places = [axes(ax)]
    elif ax is None:
        size = (8, max(2 * len(panels), 5))
        places = plt.subplots(len(panels), figsize=size, sharex=True, layout="constrained")[1]
    else:
        places = [ax, ax.twinx()]
    for panel, place in zip(panels, places):
        _draw(forecast, panel, place, bands, data, are_counts=panel is counts)
    if len(panels) > 1 and ax is None:
        for place in places:
            place.label_outer()
    elif len(panels) > 1:
        _share_a_legend(*places)
    return places[0]


def _share_a_legend(left: Any, right: Any) -> None:
    lines, labels = left.get_legend_handles_labels()
    further_lines, further_labels = right.get_legend_handles_labels()
    left.get_legend().remove()
    right.legend(lines + further_lines, labels + [f"{label} (right axis)" for label in further_labels])
    right.grid(False)
    right.spines["right"].set_visible(True)


def plot_lines(lines: dict[str, Array], times: Array, display: Display, ax: Any, ylabel: str) -> Any:
    ax = axes(ax)
    styles = ("-", "--", "-.", ":")
    for index, (name, values) in enumerate(lines.items()):
        ax.plot(display.axis(times), values, styles[index % len(styles)], color=colour(index), label=name)
    label_axes(ax, Display(display.time_unit, display.start_year, start_date=display.start_date))
    ax.set_ylabel(ylabel)
    ax.legend()
    return ax


def plot_tornado(table: pd.DataFrame, ax: Any, kind: str) -> Any:
    """Draw a bar for each input, the longest on top, with two standard errors on either side."""
    ax = axes(ax, (7, 1.2 + 0.4 * len(table)))
    table = table.sort_values(kind, key=abs, na_position="first")
    shades = [colour(1) if value < 0 else colour(0) for value in table[kind]]
    ax.barh(list(table.index), table[kind], xerr=2 * table[f"{kind}_error"], color=shades, ecolor="0.2")
    ax.axvline(0, color="0.2", linewidth=0.8)
    ax.set_xlim(-1.05 if kind == "prcc" else 0, 1.05)
    ax.set_xlabel(SENSITIVITIES[kind])
    ax.grid(False, axis="y")
    return ax
