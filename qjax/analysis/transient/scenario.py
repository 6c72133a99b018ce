"""What an analysis in time is asked about: a queue, where it starts, and how its parameters change.

It is one record, so that every number in it broadcasts, and can be traced and differentiated.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import matters, stop_gradient
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Flags, Lanes, Series
from qjax.core.distributions.two_moments import with_enough_phases
from qjax.core.kinds import Count, Interval, Kind, Padded
from qjax.core.lanes import leaf_ranks
from qjax.core.model import Model
from qjax.core.names import ArgumentError, fault_in
from qjax.core.record import Record
from qjax.core.steps import Steps, are_ascending
from qjax.core.time_distribution import Held, HeldRow, HeldStatic

STEADY = "steady"  # as a start: the queue's own steady state, before any schedule

R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class Scheduled:
    """One parameter of a schedule. It has `settings` if they set the state space, and else values of some `shape`."""

    path: str
    kind: Kind
    settings: tuple[object, ...] = ()
    shape: tuple[int, ...] = ()


class Changes(Record):
    """A schedule, as a linked list. The values of each parameter are flattened into one row."""

    what: Annotated[Any, HeldStatic()]
    times: Annotated[Any, HeldRow()]
    values: Annotated[Any, HeldRow()] = None
    rest: Annotated[Any, Held()] = None

    def __iter__(self) -> Iterator["Changes"]:
        yield self
        yield from self.rest or ()

    def value(self, k: int, tile: Model) -> object:
        """The kth, as a tile holds it."""
        what = self.what
        if not what.settings:
            size = math.prod(what.shape)
            return self.values[k * size : (k + 1) * size].reshape(*what.shape, -1)
        setting = what.settings[k]
        if isinstance(what.kind, Count) and what.kind.padded and setting is not None:
            return Padded(np.full(self.times.shape[1], float(setting)), setting)  # type: ignore[arg-type]
        return setting

    def in_range(self, discrete: bool) -> Flags:
        """In each lane."""
        times = dual.plain(self.times)
        fine = are_ascending(times) & (not discrete or (times % 1 == 0).all(axis=0))
        if isinstance(self.what.kind, Interval):
            fine &= self.what.kind.holds(dual.plain(self.values)).all(axis=0)
        return fine


class Period(NamedTuple):
    """A time from which no parameter changes until the next, and the queue then."""

    begins: Lanes
    queue: Any


class AtMoves(NamedTuple):
    """The instants just before, or just `after`, the moves of one name."""

    name: str
    after: bool


class Scenario(Record):
    """The `queue` starts in a `state`, as its user names one, or else in the steady state of the queue `before`.

    That may be as it is at some `moves`.
    """

    queue: Annotated[Any, Held()]
    state: Annotated[Any, HeldStatic()] = None
    before: Annotated[Any, Held()] = None
    changes: Annotated[Any, Held()] = None
    moves: Annotated[Any, HeldStatic()] = None

    def periods(self) -> Iterator[Period]:
        """Of a tile whose lanes share their times.

        Changes at one time, or at time 0, begin one period, unless their times differ in a slope. The periods between
        them then take no time, and give those slopes.
        """
        changes, queue = list(self.changes or ()), self.queue
        events = [(t, i, k) for i, x in enumerate(changes) for k, t in enumerate(dual.plain(x.times)[:, 0].tolist())]
        begins, last, values = np.zeros(1), 0.0, dict[str, object]()
        for time, i, k in sorted(events):
            if time > last or (time == last and matters(changes[i].times[k] - begins).any()):
                yield Period(begins, queue := queue._unchecked(values))  # type: ignore[arg-type]
                begins, last, values = changes[i].times[k], time, {}
            values[changes[i].what.path] = changes[i].value(k, queue)
        yield Period(begins, queue._unchecked(values))  # type: ignore[arg-type]

    def has_slopes_at_zero(self) -> bool:
        """Whether some change is at time 0, and that time is being differentiated."""
        return any(((x.times == 0) & matters(x.times)).any() for x in self.changes or ())

    def with_fixed_times(self) -> "Scenario":
        """With no slopes in the times of the changes."""
        paths = [path for path, _, _ in self._walk() if path.startswith("changes.") and path.endswith(".times")]
        return self._unchecked({path: dual.plain(x.times) for path, x in zip(paths, self.changes, strict=True)})

    def in_range(self, discrete: bool) -> Flags:
        """In each lane of a tile, whether the parameters and the schedule are."""
        fine = np.asarray(self.queue._in_range_in_time() & (self.before is None or self.before._in_range_in_time()))
        for change in self.changes or ():
            fine = fine & change.in_range(discrete)
            for k in range(len(change.times) if change.what.shape else 0):
                changed = self.queue._unchecked({change.what.path: change.value(k, self.queue)})
                fine = fine & changed._in_range_in_time()
        return fine

    def require_fit(self, discrete: bool) -> None:
        """Raise unless the counts of each period go together, and the schedule's times suit the model."""
        changes = [x for x in self.changes or () if not is_traced(x.times)]
        for change in changes:
            if discrete and (wrong := np.extract(change.times % 1 != 0, change.times)).size:
                path = change.what.path
                raise ValueError(f"in discrete time, {path} must change at whole slots, not at {wrong[0]:g}")
        counts = [x for x in changes if x.what.settings]
        if not self._may_misfit():
            return
        now = [
            (t, x.what.path, value) for x in counts for t, value in zip(x.times.tolist(), x.what.settings, strict=True)
        ]
        settings, seen = dict[str, object](), set[tuple[object, ...]]()
        for _, events in itertools.groupby(sorted(now, key=lambda x: x[0]), lambda x: max(x[0], 0)):
            settings |= {path: value for _, path, value in events}
            if (key := tuple(settings.items())) not in seen:
                seen.add(key)
                self.queue._unchecked(settings)._check()

    def counts_fit(self) -> bool:
        """In a tile with exact counts, whether those of each period go together, as they may not in a sweep."""
        if not (self._may_misfit() and any(isinstance(value, Padded) for _, _, value in self.queue._walk())):
            return True
        values = (
            {path: x.bound for path, _, x in queue._walk() if isinstance(x, Padded)} for _, queue in self.periods()
        )
        return not any(fault_in(self.queue._unchecked(counts)._check) for counts in values)

    def _may_misfit(self) -> bool:
        """Whether an integer or an option is scheduled, and there is another that it could rule out."""
        scheduled = {change.what.path for change in self.changes or () if change.what.settings}
        given = {path for path, kind, value in self.queue._walk() if kind.static and value is not None}
        return bool(scheduled) and len(given | scheduled) > 1

    def shared(self) -> list[Series]:
        """The rows that must be the same in lanes that are followed together."""
        counts = [value.value[None] for _, _, value in self._walk() if isinstance(value, Padded)]
        return stop_gradient([*counts, *(change.times for change in self.changes or ())])

    def with_exact_counts(self) -> "Scenario":
        """A tile whose lanes share their counts, with the bound of each at its value."""
        counts = {path: value for path, _, value in self._walk() if isinstance(value, Padded)}
        return self._unchecked({path: Padded(x.value, int(dual.plain(x.value)[0])) for path, x in counts.items()})


def sample_of(record: R) -> R:
    """A prepared record as a tile of one lane, which has made-up numbers for those that are out of reach."""

    def lane(leaf: Any, rank: int) -> np.ndarray:
        own = leaf.shape[leaf.ndim - rank :]
        known = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        if known is None or not leaf.size:
            return np.arange(1.0, math.prod(own) + 1).reshape(*own, 1) / 2
        return np.asarray(known, float).reshape(-1, *own)[0][..., None]

    leaves, layout = jax.tree.flatten(record)
    return jax.tree.unflatten(layout, list(map(lane, leaves, leaf_ranks(record))))


class _Named(dict[str, object]):
    """A system's start, which must be hashable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


def scenario_of(queue: Model, start: object, schedule: Mapping[str, Steps] | None) -> Scenario:
    """From a user's arguments, which are checked as far as they can be without the rules."""
    if not isinstance(schedule, Mapping | None):
        example = '{"arrival_rate": qjax.Steps([0, 2], [40, 110])}'
        raise ArgumentError(f"schedule must be a dict such as {example}, not {schedule!r:.80}")
    changes = None
    for path, steps in reversed(dict(schedule or {}).items()):
        if not isinstance(steps, Steps):
            raise ArgumentError(f"the schedule of {path} must be a qjax.Steps(times, values), not {steps!r:.80}")
        changes = Changes(*_scheduled(queue, path, steps), changes)
        if not (changes.what.settings or is_traced(steps.values)):
            queue = with_enough_phases(queue, {path: steps.values})
    before = start if isinstance(start, Model) else queue if isinstance(start, str) and start == STEADY else None
    scenario = Scenario(queue, None if before is not None else _hashable(start), before, changes)
    _require_broadcast(scenario)
    return scenario


def _hashable(state: object) -> object:
    if is_traced(state):
        raise ArgumentError("start names a state, so it must be plain numbers and labels, and cannot be traced")
    if isinstance(state, Mapping):
        return _Named({name: _hashable(value) for name, value in state.items()})
    state = state.tolist() if isinstance(state, np.ndarray | np.generic | jax.Array) else state
    return tuple(map(_hashable, state)) if isinstance(state, list) or type(state) is tuple else state


def _scheduled(queue: Any, path: str, steps: Steps) -> tuple[Scheduled, Series, Series | None]:
    kind, values, count = queue._kind_in_time(path), steps.values, len(steps.times)
    own, name = next(value for known, _, value in queue._walk() if known == path), f"each scheduled {path}"
    if kind.static:
        if is_traced(values) or len(values) != count:
            raise ArgumentError(f"{path} sets the state space, so its Steps must hold one plain value for each time")
        listed = values if isinstance(values, Sequence) else values.tolist()
        optional = path in queue.parameters and queue.parameters[path].default is None
        settings = [None if optional and x in (None, math.inf) else kind.convert(name, _whole(x)) for x in listed]
        return Scheduled(path, kind, tuple(settings)), steps.times, None
    if isinstance(own, Record):
        inner = next(iter(own.parameters))
        raise ArgumentError(
            f'{path} is a law, which cannot be scheduled whole; schedule its parameters, as "{path}.{inner}"'
        )
    if isinstance(values, tuple):
        raise ArgumentError(f"{name} must be {kind}, not {values[0]!r:.80}")
    rank = kind.of(own).rank
    shape = np.shape(own)[np.ndim(own) - rank :]
    if values.shape[-1 - rank :] != (count, *shape):
        raise ValueError(f"the Steps of {path} need values whose last axes are {(count, *shape)}, not {values.shape}")
    if not is_traced(values) and values.ndim == 1 + rank:
        plain = np.asarray(values)
        for value in plain[~kind.holds(plain)] if isinstance(kind, Interval) else plain:
            kind.convert(name, value)
    return Scheduled(path, kind, (), shape), steps.times, values.reshape(*values.shape[: -1 - rank], -1)


def _whole(x: object) -> object:
    return int(x) if isinstance(x, float) and x.is_integer() else x


def spelled_schedule(changes: Changes) -> str:
    """As text, with every digit."""
    values = ((x.what.path, x.times.tolist(), list(x.what.settings) or x.values.tolist()) for x in changes)
    return "; ".join(f"{path}: {values} from {times}" for path, times, values in values)


def closed_at_zero(kind: Kind) -> Kind:
    """A rate that must be above 0 for a steady state may be 0 for a while."""
    return replace(kind, low_allowed=True) if isinstance(kind, Interval) and kind.low == 0 else kind


def _require_broadcast(scenario: Scenario) -> None:
    pairs = zip(jax.tree.leaves(scenario), leaf_ranks(scenario), strict=True)
    shapes = list(dict.fromkeys(np.shape(x)[: np.ndim(x) - rank] for x, rank in pairs))
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(str(shape) for shape in shapes if shape)
        raise ValueError(f"the points of the queue, its start and its schedule do not broadcast: {listed}") from None
