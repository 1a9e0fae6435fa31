"""Compartment diagrams."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, listed
from epiuq.model.groups import families, member
from epiuq.model.parts import Flow
from epiuq.model.typeset import latex
from epiuq.style import axes, colour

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


def _label(flow: Flow) -> str:
    """By convention, the rate for each member of the source compartment."""
    rate = sp.S(flow.rate)
    if flow.source and sp.Symbol(flow.source) in sp.Mul.make_args(rate):
        rate = rate / sp.Symbol(flow.source)
    # matplotlib cannot typeset cases, so the label shows where they stand.
    rate = rate.replace(sp.Piecewise, lambda *_: sp.Symbol("c(t)"))
    if rate.count_ops() <= _LONGEST_LABEL:
        return latex(rate)
    ends = (latex(sp.Symbol(state)) if state else "" for state in (flow.source, flow.target))
    return r"f_{{{} \to {}}}".format(*ends)


def _passes_a_box(start: Array, end: Array, corners: Array) -> bool:
    along = end - start
    ahead = (corners - start) @ along / (along @ along)
    aside = np.abs((corners - start) @ [along[1], -along[0]]) / np.hypot(*along)
    return bool(((ahead > 0.1) & (ahead < 0.9) & (aside < 0.2)).any())


def _arrow(ax: Any, start: Array, end: Array, bend: float, from_box: bool, to_box: bool) -> None:
    style = {"arrowstyle": "-|>", "color": "0.3", "connectionstyle": f"arc3,rad={bend}"}
    ax.annotate("", end, start, arrowprops=style | {"shrinkA": _BOX * from_box, "shrinkB": _BOX * to_box})


def draw_diagram(states: Sequence[str], flows: Sequence[Flow], ax: Any, positions: Positions | None) -> Any:
    positions = positions or _default_positions(states)
    if missing := [state for state in states if state not in positions]:
        raise InputError(f"positions has no place for {listed(missing)}")
    place = {state: np.array(positions[state], float) for state in states}
    corners = np.array(list(place.values()))
    width, height = np.ptp(corners, axis=0)
    large = len(states) > _FEW_STATES
    ax = axes(ax, (1.5 * (width + 1), 1.5 * (height + 1.2)) if large else None)
    shades = list(families(states)) if large else list(states)
    for state in states:
        shade = colour(shades.index(member(state).family if large else state))
        frame = {"boxstyle": "round,pad=0.5", "facecolor": (*shade, 0.3), "edgecolor": "0.3"}
        text = f"${latex(sp.Symbol(state))}$"
        ax.text(*place[state], text, ha="center", va="center", size=10 if large else 13, bbox=frame)

    labels = defaultdict(list)
    for flow in flows:
        labels[flow.source, flow.target].append(_label(flow))
    for (source, target), parts in labels.items():
        if source and target:
            start = place[source]
            end = place[target]
            bend = 0.25 if (target, source) in labels or _passes_a_box(start, end, corners) else 0.0
            along = end - start
            right = np.array([along[1], -along[0]]) / np.hypot(*along)
            spot = (start + end) / 2 + (bend / 2 * np.hypot(*along) + 0.1 if bend else -0.11) * right
        else:
            inside = place[str(source or target)]
            outward = 1 if large or inside[1] >= corners[:, 1].mean() else -1
            outside = inside + (0.3 if source else -0.3, (0.25 if large else 0.45) * outward)
            start, end = (inside, outside) if source else (outside, inside)
            bend = 0.0
            spot = outside + (0, 0.06 * outward)
        _arrow(ax, start, end, bend, bool(source), bool(target))
        ax.text(*spot, f"${' + '.join(parts)}$", ha="center", va="center", size=9.5)
    (left, bottom) = corners.min(axis=0)
    (right, top) = corners.max(axis=0)
    ax.set(xlim=(left - 0.5, right + 0.5), ylim=(bottom - 0.6, top + 0.6), aspect="equal")
    ax.set_axis_off()
    return ax
