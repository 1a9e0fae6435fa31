"""One colour-blind-safe style, and the plots that results draw."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from matplotlib.ticker import MaxNLocator

from epiuq.checks import Array, check_choice
from epiuq.results.display import Display
from epiuq.results.forecast import tails

PALETTE = sns.color_palette("colorblind")
_STYLE = {
    "figure.figsize": (7, 3.8),
    "figure.dpi": 90,
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "grid.color": "0.92",
    "legend.frameon": False,
}


def use_style() -> None:
    sns.set_theme("notebook", "whitegrid", PALETTE, "DejaVu Sans", font_scale=0.85, rc=_STYLE)


def axes(ax: Any) -> Any:
    return ax if ax is not None else plt.subplots(layout="constrained")[1]


def label_axes(ax: Any, display: Display) -> None:
    """Calendar years and percent, where the model asks for them."""
    if display.start_year is None:
        ax.set_xlabel(display.time_unit.replace("$", r"\$") or "time")
    else:
        ax.set_xlabel("year")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if display.percent:
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.10g}%" if abs(share) > 1e-12 else "0%")


def plot_forecast(
    forecast: Any, variables: str | Sequence[str] | None, ax: Any, levels: Array, data: pd.DataFrame | None
) -> Any:
    chosen = [variables] if isinstance(variables, str) else variables or forecast.variables
    for name in chosen:
        check_choice(name, forecast.variables, "variable")
    ax, display = axes(ax), forecast.display
    x = display.axis(forecast.times)
    bands = [forecast.quantile(tails(level)) for level in levels]
    for name in chosen:
        colour = PALETTE[forecast.variables.index(name) % len(PALETTE)]
        for band in bands:
            ax.fill_between(x, *band[name].values, color=colour, alpha=0.25 / len(bands) ** 0.5, linewidth=0)
        ax.plot(x, forecast.mean[name], color=colour, label=display.label(name))
        if data is not None and name in data:
            ax.plot(display.axis(data.index.to_numpy()), data[name], "o", color=colour, mec="white", ms=6)
    label_axes(ax, display)
    ax.legend()
    return ax


def plot_lines(lines: dict[str, Array], times: Array, display: Display, ax: Any, ylabel: str) -> Any:
    ax = axes(ax)
    for index, (name, values) in enumerate(lines.items()):
        style = ("-", "--", "-.", ":")[index % 4]
        ax.plot(display.axis(times), values, style, color=PALETTE[index % len(PALETTE)], label=name)
    label_axes(ax, Display(display.time_unit, display.start_year))
    ax.set_ylabel(ylabel)
    ax.legend()
    return ax
