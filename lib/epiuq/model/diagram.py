"""Compartment diagrams."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, listed
from epiuq.model.display import Display
from epiuq.model.groups import families, member
from epiuq.model.parts import Flow
from epiuq.model.typeset import latex
from epiuq.style import axes, colours_of

Positions = Mapping[str, tuple[float, float]]
_FEW_STATES = 8  # more than these get a row for each group
_LONGEST_LABEL = 12  # operations in a rate; a longer one is named by its arrow
_BOX = 19  # points from a box's centre to where its arrows end


def _default_positions(states: Sequence[str]) -> Positions:
    columns = list(families(states))
    if len(states) > _FEW_STATES and 1 < len(columns) <= len(states) / 2:
        rows = list(dict.fromkeys(member(state).group for state in states))
        return {s: (columns.index(member(s).family), -0.55 * rows.index(member(s).group)) for s in states}
    # Rows that run back and forth, so that a chain stays connected.
    width = min(max(4, -(-len(states) // 2)), 6)
    places = (divmod(index, width) for index in range(len(states)))
    return {s: (width - 1 - column if row % 2 else column, -row) for s, (row, column) in zip(states, places)}


def _label(flow: Flow, names: Collection[str]) -> str:
    """Typeset a flow's label, which by convention is its rate for each member of the source compartment."""
    rate = sp.S(flow.rate)
    if flow.source and sp.Symbol(flow.source) in sp.Mul.make_args(rate):
        rate = rate / sp.Symbol(flow.source)
    # matplotlib cannot typeset cases, so the label shows where they stand.
    rate = rate.replace(sp.Piecewise, lambda *_: sp.Symbol("c(t)"))
    if rate.count_ops() <= _LONGEST_LABEL:
        return latex(rate, names)
    ends = (latex(sp.Symbol(state), names) if state else "" for state in (flow.source, flow.target))
    return r"f_{{{} \to {}}}".format(*ends)


def _crosses_a_box(start: Array, end: Array, corners: Array) -> bool:
    along = end - start
    ahead = (corners - start) @ along / (along @ along)
    aside = np.abs((corners - start) @ [along[1], -along[0]]) / np.hypot(*along)
    return bool(((ahead > 0.1) & (ahead < 0.9) & (aside < 0.2)).any())


class _Route(NamedTuple):
    start: Array
    end: Array
    bend: float
    label_at: Array


def _between_boxes(start: Array, end: Array, is_bent: bool) -> _Route:
    along = end - start
    length = np.hypot(*along)
    right = np.array([along[1], -along[0]]) / length
    bend = 0.25 if is_bent else 0.0
    aside = bend / 2 * length + 0.1 if is_bent else -0.11
    return _Route(start, end, bend, label_at=(start + end) / 2 + aside * right)


def _with_the_outside(box: Array, is_outflow: bool, height: float) -> _Route:
    outside = box + (0.3 if is_outflow else -0.3, height)
    start, end = (box, outside) if is_outflow else (outside, box)
    return _Route(start, end, bend=0.0, label_at=outside + (0, np.copysign(0.06, height)))


def _boxes(ax: Any, places: Mapping[str, Array], is_large: bool, display: Display) -> None:
    """Draw a box for each state. In a large model, each family of states has one colour."""
    shades = list(families(list(places))) if is_large else list(places)
    colours = colours_of({name: display.label(name) for name in shades})
    for state, place in places.items():
        shade = colours[member(state).family if is_large else state]
        frame = {"boxstyle": "round,pad=0.5", "facecolor": (*shade, 0.3), "edgecolor": "0.3"}
        text = f"${latex(sp.Symbol(state), places)}$"
        ax.text(*place, text, ha="center", va="center", size=10 if is_large else 13, bbox=frame)


def _arrow(ax: Any, route: _Route, label: str, from_box: bool, to_box: bool) -> None:
    style = {"arrowstyle": "-|>", "color": "0.3", "connectionstyle": f"arc3,rad={route.bend}"}
    gaps = {"shrinkA": _BOX if from_box else 0, "shrinkB": _BOX if to_box else 0}
    ax.annotate("", route.end, route.start, arrowprops=style | gaps)
    ax.text(*route.label_at, f"${label}$", ha="center", va="center", size=9.5)


def draw_diagram(
    states: Sequence[str], flows: Sequence[Flow], ax: Any, positions: Positions | None, display: Display
) -> Any:
    positions = positions or _default_positions(states)
    if missing := [state for state in states if state not in positions]:
        raise InputError(f"positions has no place for {listed(missing)}")
    place = {state: np.array(positions[state], float) for state in states}
    corners = np.array(list(place.values()))
    width, height = np.ptp(corners, axis=0)
    large = len(states) > _FEW_STATES
    ax = axes(ax, (1.5 * (width + 1), 1.5 * (height + 1.2)) if large else None)
    _boxes(ax, place, large, display)

    names = {*states, *(str(symbol) for flow in flows for symbol in sp.S(flow.rate).free_symbols)}
    labels = defaultdict(list)
    for flow in flows:
        labels[flow.source, flow.target].append(_label(flow, names))
    for (source, target), parts in labels.items():
        if source and target:
            ends = place[source], place[target]
            route = _between_boxes(
                *ends, is_bent=(target, source) in labels or _crosses_a_box(*ends, corners)
            )
        else:
            box = place[str(source or target)]
            upward = 1 if box[1] >= corners[:, 1].mean() else -1
            route = _with_the_outside(box, is_outflow=bool(source), height=0.25 if large else 0.45 * upward)
        _arrow(ax, route, " + ".join(parts), from_box=bool(source), to_box=bool(target))
    left, bottom = corners.min(axis=0)
    right, top = corners.max(axis=0)
    ax.set(xlim=(left - 0.5, right + 0.5), ylim=(bottom - 0.6, top + 0.6), aspect="equal")
    ax.set_axis_off()
    return ax
