"""A chain's state diagram: levels across, phases down, and an arrow with its rate for each move."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from qjax.io.plots.arcs import RADIUS, label_places, routed
from qjax.io.plots.frames import Legend
from qjax.io.plots.states import Graph, Move, State
from qjax.io.plots.style import COLOURS, DASHES, label

LEVEL_WIDTH = 1.8  # where neighbouring phases are 1 apart
INCHES_A_UNIT = 1.05


def diagram_inches(graph: Graph) -> tuple[float, float]:
    widest = max(state.level for state in graph.states)
    return 2.6 + INCHES_A_UNIT * LEVEL_WIDTH * widest, 1.2 + INCHES_A_UNIT * max(len(graph.phases), 1.6)


def draw_diagram(ax: Axes, graph: Graph) -> Legend:
    """Each named flow has a look of its own. Returns the legend, which names them."""
    places = {state: complex(LEVEL_WIDTH * state.level, -graph.phases.index(state.phase)) for state in graph.states}
    centres = np.array(list(places.values()))
    families = _families(graph)
    routes = routed([[(places[move.source], places[move.target]) for move in moves] for moves in families], centres)
    moves, curves = [move for moves in families for move in moves], [curve for route in routes for curve in route]
    flows = [flow for flow in dict.fromkeys(move.flow for move in moves) if flow]
    looks = {"": {"color": "#444444"}} | {
        flow: {"color": COLOURS[i % 6], "linestyle": DASHES[1 + (i + i // 6) % 3]} for i, flow in enumerate(flows)
    }

    for move, curve, place in zip(moves, curves, label_places(curves, centres), strict=True):
        _draw_arrow(ax, curve, looks[move.flow])
        box = {"facecolor": "white", "edgecolor": "none", "pad": 2}
        _write(
            ax,
            place,
            f"{'p = ' * (move.source.phase in graph.instant)}{graph.rates[move]:.4g}",
            color=looks[move.flow]["color"],
            fontsize=9,
            bbox=box,
        )
    for state, place in places.items():
        _draw_state(ax, state, place, beyond=state.level == graph.levels)
    _dress(ax, graph, np.concatenate([centres, *curves]))
    return {label(flow): Line2D([], [], **looks[flow]) for flow in flows}  # type: ignore[arg-type]


def _families(graph: Graph) -> list[list[Move]]:
    """The moves, grouped with those that differ only in the level at which they start."""
    families = defaultdict(list)
    for move in graph.rates:
        families[move.target.level - move.source.level, move.source.phase, move.target.phase, move.flow].append(move)
    return list(families.values())


def _draw_arrow(ax: Axes, curve: Any, look: dict[str, Any]) -> None:
    ax.plot(curve.real[:-1], curve.imag[:-1], linewidth=1.2, **look)
    tip = Path([(point.real, point.imag) for point in curve[[-3, -1]]])
    ax.add_patch(FancyArrowPatch(path=tip, arrowstyle="-|>", mutation_scale=12, color=look["color"], linewidth=0))


def _draw_state(ax: Axes, state: State, place: complex, beyond: bool) -> None:
    if not beyond:
        ax.add_patch(Circle((place.real, place.imag), RADIUS, facecolor="#EEF3F8", edgecolor="black", zorder=3))
    _write(ax, place, "…" if beyond else str(state.level))


def _write(ax: Axes, place: complex, text: str, **look: Any) -> None:
    ax.text(place.real, place.imag, text, ha="center", va="center_baseline", zorder=4, **look)


def _dress(ax: Axes, graph: Graph, points: Any) -> None:
    margin = 1.5 * RADIUS
    ax.set(xlim=(points.real.min() - margin, points.real.max() + margin), xticks=[], aspect="equal")
    ax.set_xlabel("level" + "; the arrows carry probabilities a step" * graph.discrete_time)
    ax.set_ylim(points.imag.min() - margin, points.imag.max() + margin)
    names = ["" if phase is None else label(phase) + "\n(instant)" * (phase in graph.instant) for phase in graph.phases]
    ax.set_yticks(-np.arange(len(names)), names)
    ax.set_ylabel("phase" * any(names))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
