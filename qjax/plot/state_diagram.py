"""A chain's state diagram: levels across, phases down, and an arrow with its rate for each move."""

import math
import numbers
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from qjax.analysis.chain import Chain
from qjax.core.names import ArgumentError
from qjax.plot.arcs import RADIUS, Points, label_places, routed
from qjax.plot.one_queue import require_single
from qjax.plot.style import COLOURS, DASHES, Legend, label
from qjax.rules.chain.declaration import is_vanishing
from qjax.rules.chain.moves import WrittenMove, written_moves
from qjax.rules.clocks import Total

# A larger diagram cannot be read on a page.
MOST_LEVELS = 12
MOST_PHASES = 10
LOOK_AHEAD = 64  # levels past the picture through which a state in it may be reached

LEVEL_WIDTH = 1.8  # where neighbouring phases are 1 apart
INCHES_A_UNIT = 1.05


class Node(NamedTuple):
    level: int
    phase: Hashable


class Arrow(NamedTuple):
    source: Node
    target: Node
    flow: str
    clock: str = ""  # if it has one, its rate is a probability


@dataclass(frozen=True)
class StateDiagram:
    """The reachable states below level `levels`, and the rates of their moves.

    Level `levels` stands for all the rest: moves past the picture end there, and only its own moves come back.
    """

    levels: int
    phases: list[Hashable]
    rates: dict[Arrow, float]
    start: Node
    instant: set[Hashable]  # the phases that take no time, whose moves have probabilities
    discrete_time: bool

    @classmethod
    def of(cls, chain: Chain, levels: int) -> Self:
        require_single(chain)
        if not isinstance(chain, Chain):
            raise ArgumentError(f"{type(chain).__name__} is not a qjax.Chain, so it has no transitions to draw")
        if isinstance(levels, bool) or not (isinstance(levels, numbers.Integral) and 1 <= int(levels) <= MOST_LEVELS):
            raise ValueError(f"levels must be a whole number from 1 to {MOST_LEVELS}, not {levels!r}")
        levels, phases = int(levels), list(chain.phases)
        start, seen, rates = Node(0, phases[0]), {phases[0]}, dict[Arrow, float]()
        for (source, target, flow, clock), rate in _reachable(chain, start, levels + LOOK_AHEAD):
            if source.level < levels or target.level < levels == source.level:
                move = Arrow(source, Node(min(target.level, levels), target.phase), flow, clock)
                rates[move] = rates.get(move, 0) + rate
                seen |= {source.phase, target.phase}
            if len(seen) > MOST_PHASES:
                raise ValueError(
                    f"the chain has {len(phases):,} phases, and a diagram is readable with at most {MOST_PHASES}; "
                    "draw a smaller instance of the model"
                )
        phases = [phase for phase in phases if phase in seen]
        return cls(levels, phases, rates, start, {x for x in phases if is_vanishing(chain, x)}, chain.discrete_time)

    @property
    def states(self) -> list[Node]:
        return list(dict.fromkeys([self.start, *(state for move in self.rates for state in move[:2])]))


def _reachable(chain: Chain, start: Node, top: int) -> Iterator[tuple[Arrow, float]]:
    """Every move of positive rate out of the states that can be reached without passing level `top`."""
    phases, states, seen = set(chain.phases), [start], {start}
    for source in states:
        for level, phase, given, flow, _, clock, _ in _by_size(
            chain, written_moves(chain.transitions, chain, *source), top
        ):
            if np.ndim(given):
                raise ValueError(f"a rate out of {tuple(source)} is an array, and a diagram is of one chain")
            if (rate := float(given)) == 0:
                continue
            if not (0 < rate < math.inf and level >= 0 and level % 1 == 0 and phase in phases):
                raise ValueError(
                    f"the move from {tuple(source)} to {(level, phase)} at rate {rate:g} is impossible: it needs a "
                    "whole level of at least 0, one of the chain's phases, and a finite rate of at least 0"
                )
            target, name = Node(int(level), phase), flow or ""
            if name or clock or target != source:  # staying put shows only if it is counted, or ends a clock's time
                yield Arrow(source, target, name, clock or ""), rate
            if target not in seen and target.level <= top:
                seen.add(target)
                states.append(target)


def _by_size(chain: Chain, moves: Iterable[WrittenMove], top: int) -> Iterator[WrittenMove]:
    """With a move for each size of a geometric batch; the last stands for all that pass level `top`."""
    for move in moves:
        if move.batch:
            more = 1 - 1 / getattr(chain, move.batch).mean
            while move.level <= top:
                yield move._replace(rate=move.rate * (1 - more))
                move = move._replace(level=move.level + 1, rate=move.rate * more)
        if not isinstance(move.place, Total):
            yield move


def diagram_inches(graph: StateDiagram) -> tuple[float, float]:
    widest = max(state.level for state in graph.states)
    return 2.6 + INCHES_A_UNIT * LEVEL_WIDTH * widest, 1.2 + INCHES_A_UNIT * max(len(graph.phases), 1.6)


def draw_diagram(ax: Axes, graph: StateDiagram) -> Legend:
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
        _write(ax, place, _rate_text(graph, move), color=looks[move.flow]["color"], fontsize=9, bbox=box)
    for state, place in places.items():
        _draw_state(ax, state, place, beyond=state.level == graph.levels)
    _dress(ax, graph, np.concatenate([centres, *curves]))
    return {label(flow): Line2D([], [], **looks[flow]) for flow in flows}  # type: ignore[arg-type]


def _rate_text(graph: StateDiagram, move: Arrow) -> str:
    number = f"{graph.rates[move]:.4g}"
    if move.clock:
        return label(move.clock) if number == "1" else f"{number} {label(move.clock)}"
    return f"p = {number}" if move.source.phase in graph.instant else number


def _families(graph: StateDiagram) -> list[list[Arrow]]:
    """The moves, grouped with those that differ only in the level at which they start."""
    families = defaultdict(list)
    for move in graph.rates:
        families[move.target.level - move.source.level, move.source.phase, move.target.phase, *move[2:]].append(move)
    return list(families.values())


def _draw_arrow(ax: Axes, curve: Points, look: dict[str, Any]) -> None:
    ax.plot(curve.real[:-1], curve.imag[:-1], linewidth=1.2, **look)
    tip = Path([(point.real, point.imag) for point in curve[[-3, -1]]])
    ax.add_patch(FancyArrowPatch(path=tip, arrowstyle="-|>", mutation_scale=12, color=look["color"], linewidth=0))


def _draw_state(ax: Axes, state: Node, place: complex, beyond: bool) -> None:
    if not beyond:
        ax.add_patch(Circle((place.real, place.imag), RADIUS, facecolor="#EEF3F8", edgecolor="black", zorder=3))
    _write(ax, place, "…" if beyond else str(state.level))


def _write(ax: Axes, place: complex, text: str, **look: Any) -> None:
    ax.text(place.real, place.imag, text, ha="center", va="center_baseline", zorder=4, **look)


def _dress(ax: Axes, graph: StateDiagram, points: Points) -> None:
    margin = 1.5 * RADIUS
    ax.set(xlim=(points.real.min() - margin, points.real.max() + margin), xticks=[], aspect="equal")
    ax.set_xlabel("level; the arrows carry probabilities a step" if graph.discrete_time else "level")
    ax.set_ylim(points.imag.min() - margin, points.imag.max() + margin)
    names = [_phase_name(phase, phase in graph.instant) for phase in graph.phases]
    ax.set_yticks(-np.arange(len(names)), names)
    ax.set_ylabel("phase" if any(names) else "")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _phase_name(phase: Hashable, instant: bool) -> str:
    if phase is None:
        return ""
    return f"{label(phase)}\n(instant)" if instant else label(phase)
