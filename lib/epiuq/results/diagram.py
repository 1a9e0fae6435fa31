"""Compartment diagrams."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiuq.checks import InputError, listed
from epiuq.results.plots import PALETTE, axes

Arrow = tuple[str | None, str | None, str]


def _default_positions(states: Sequence[str]) -> dict[str, tuple[float, float]]:
    """A row; past four states, a second row that runs back beneath it."""
    width = len(states) if len(states) <= 4 else max(4, -(-len(states) // 2))
    return {s: (i, 0) if i < width else (2 * width - 1 - i, -1) for i, s in enumerate(states)}


def draw_diagram(
    boxes: Mapping[str, str],
    arrows: Sequence[Arrow],
    ax: Any,
    positions: Mapping[str, tuple[float, float]] | None,
) -> Any:
    positions = positions or _default_positions(list(boxes))
    if missing := [state for state in boxes if state not in positions]:
        raise InputError(f"positions has no place for {listed(missing)}")
    place = {state: np.array(positions[state], float) for state in boxes}
    corners = np.array(list(place.values()))
    ax = axes(ax)
    for index, (state, text) in enumerate(boxes.items()):
        frame = {"boxstyle": "round,pad=0.5", "fc": (*PALETTE[index % len(PALETTE)], 0.3), "ec": "0.3"}
        ax.text(*place[state], f"${text}$", ha="center", va="center", size=13, bbox=frame)

    labels = defaultdict(list)
    for source, target, label in arrows:
        labels[source, target].append(label)
    for (source, target), parts in labels.items():
        inside = place[str(source or target)]
        outward = 1 if inside[1] >= corners[:, 1].mean() else -1
        start = place[source] if source else inside + (-0.3, 0.45 * outward)
        end = place[target] if target else inside + (0.3, 0.45 * outward)
        along = end - start
        right = np.array([along[1], -along[0]]) / np.hypot(*along)
        ahead = (corners - start) @ along / (along @ along)
        blocked = ((ahead > 0.1) & (ahead < 0.9) & (np.abs((corners - start) @ right) < 0.2)).any()
        bend = 0.25 if (target, source) in labels or blocked else 0.0
        style = {"arrowstyle": "-|>", "color": "0.3", "connectionstyle": f"arc3,rad={bend}"}
        ax.annotate(
            "", end, start, arrowprops=style | {"shrinkA": 19 * bool(source), "shrinkB": 19 * bool(target)}
        )
        if source and target:
            spot = (start + end) / 2 + (bend / 2 * np.hypot(*along) + 0.1 if bend else -0.11) * right
        else:
            spot = (end if source else start) + (0, 0.06 * outward)
        ax.text(*spot, f"${' + '.join(parts)}$", ha="center", va="center", size=9.5)
    (left, bottom), (right, top) = corners.min(axis=0), corners.max(axis=0)
    ax.set(xlim=(left - 0.5, right + 0.5), ylim=(bottom - 0.6, top + 0.6), aspect="equal")
    ax.set_axis_off()
    return ax
