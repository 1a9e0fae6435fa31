"""Live exploration in Jupyter."""

import contextlib
import html
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import ipywidgets as widgets
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

from epiuq.checks import InputError, as_list, as_number, as_times, check_choice, collect_warnings
from epiuq.model.core import Model, check_model
from epiuq.propagation.deterministic import current_values
from epiuq.propagation.monte_carlo import monte_carlo
from epiuq.results.forecast import Forecast


class _Range(NamedTuple):
    low: float
    value: float
    high: float


def _percent_box(slider: widgets.FloatSlider) -> widgets.Text:
    """Make a readout in percent. A slider's own would take a typed "20%" for 20, and so for its maximum."""
    box = widgets.Text(continuous_update=False, layout={"width": "4.5em"})

    def show(change: Any = None) -> None:
        box.value = f"{100 * slider.value:.3g}%"

    def read(change: Any) -> None:
        with contextlib.suppress(ValueError):  # the box then goes back to the slider's value
            slider.value = as_number(float(box.value.replace(",", ".").rstrip("% ")), "a spread") / 100
        show()

    show()
    slider.observe(show, "value")
    box.observe(read, "value")
    return box


class Explorer(widgets.HBox):
    """Sliders beside a plot. `.values` and `.spreads` hold the sliders by name, `.forecast` what is drawn."""

    forecast: Forecast | None = None

    def __init__(
        self,
        model: Model,
        ranges: dict[str, _Range],
        spread: float,
        variables: Sequence[str] | None,
        **run: Any,
    ) -> None:
        self._model = model
        self._variables = variables
        self._run = run
        self._picture = widgets.Image(format="png", layout={"width": "540px", "max_width": "100%"})
        self._notes = widgets.HTML(layout={"width": "100%"})  # a row of its own, so the plot stays put
        self.values = {}
        self.spreads = {}
        controls = []
        for name, (low, value, high) in ranges.items():
            step = (high - low) / 200
            self.values[name] = widgets.FloatSlider(
                value, min=low, max=high, step=step, description=name, readout_format=".3g"
            )
            self.spreads[name] = widgets.FloatSlider(
                spread, min=0, max=1, step=0.01, description="±", readout=False, layout={"width": "225px"}
            )
            controls += [
                self.values[name],
                widgets.HBox([self.spreads[name], _percent_box(self.spreads[name])]),
            ]
        for slider in [*self.values.values(), *self.spreads.values()]:
            slider.continuous_update = False
            slider.observe(self._redraw, "value")
        panel = widgets.VBox(controls, layout={"flex": "0 0 auto"})
        plot = widgets.VBox([self._picture], layout={"flex": "1 1 400px"})
        super().__init__([panel, plot, self._notes], layout={"flex_flow": "row wrap"})
        self._redraw()

    def _redraw(self, change: Any = None) -> None:
        random = {}
        for name, slider in self.values.items():
            # Never quite zero, so that the same compiled path serves every position of the sliders.
            reach = max(abs(slider.value) * self.spreads[name].value, 1e-300)
            random[name] = stats.uniform(slider.value - reach, 2 * reach)
        with collect_warnings() as notes:
            try:
                self.forecast = monte_carlo(self._model, random=random, sampling="sobol", **self._run)
            except InputError as error:
                self.forecast = None
                notes.append(str(error))
        figure = Figure(figsize=(6, 4), dpi=90)
        figure.set_layout_engine("none")  # fixed margins draw twice as fast
        if self.forecast:
            ax = self.forecast.plot(self._variables, figure.add_axes((0.13, 0.13, 0.84, 0.73)))
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize="small", frameon=False)
        picture = io.BytesIO()
        figure.savefig(picture, format="png")
        self._picture.value = picture.getvalue()
        self._notes.value = "<br>".join(map(html.escape, notes))

    def __repr__(self) -> str:
        return f"Sliders for {', '.join(self.values)}: run this cell in JupyterLab to use them."


def explore(
    model: Model,
    times: ArrayLike,
    parameters: Sequence[str] | Mapping[str, tuple[float, float]] | None = None,
    variables: Sequence[str] | None = None,
    *,
    spread: float = 0.1,
    samples: int = 512,
    seed: int = 1,
    dt: float | None = None,
) -> Explorer:
    """Show sliders for parameters and their uncertainty, with the mean and 95% band redrawn as they move.

    Parameters
    ----------
    model : Model
        With or without noise.
    times : array_like
        Increasing times at which to draw.
    parameters : sequence of str, or mapping of str to (float, float), optional
        Which get a slider, or each slider's range. By default all do, from zero to twice their value.
    variables : sequence of str, optional
        What to draw; by default everything.
    spread : float
        Each parameter is uniform within this fraction of its value, until its second slider is moved.
    samples, seed, dt
        As for `monte_carlo`.

    Returns
    -------
    ipywidgets.HBox
        The widget, which JupyterLab shows.

    Examples
    --------
    >>> eq.explore(sir, range(15), ["beta", "gamma"], variables=["I"])
    Sliders for beta, gamma: run this cell in JupyterLab to use them.
    """
    check_model(model)
    current = current_values(model)
    chosen = parameters or list(model.parameters) or model.states
    ranges = {}
    for name in as_list(chosen):
        check_choice(name, current, "parameter or state")
        ends = chosen[name] if isinstance(chosen, Mapping) else (0, 2 * current[name] or 1)
        low, high = sorted(as_number(end, f"the range of {name}") for end in ends)
        ranges[name] = _Range(low, float(np.clip(current[name], low, high)), high)
    times = as_times(times)
    return Explorer(
        model, ranges, spread, times=times, variables=variables, samples=samples, seed=seed, dt=dt
    )
