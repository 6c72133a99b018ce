"""What a controller may choose, checked; and the queues that the choices make."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from qjax.analysis.transient.evolving import Evolving
from qjax.backend.pointwise import is_traced
from qjax.backend.tiles import count_lanes
from qjax.core.distributions.arrivals import ArrivalProcess
from qjax.core.distributions.clocks import has_stages, stage_count, stage_places
from qjax.core.distributions.counts import LawOfCounts
from qjax.core.distributions.times import TimeLaw
from qjax.core.kinds import Choice, Count, Interval, Padded, Switch
from qjax.core.model import Model
from qjax.core.names import ArgumentError, PastLimit, a_kind_of

MOST_ACTIONS = 1024  # each has its own rate for every move

Setting = dict[str, Any]  # a value for some parameters, by path


@dataclass(frozen=True)
class Choices:
    """The values of the chosen parameters, by path. An *action* gives a value to each.

    Actions that share their `statics`, the integers and options, are the lanes of one *variant* of the queue. They are
    numbered variant by variant.
    """

    statics: dict[str, tuple[Any, ...]]
    reals: dict[str, tuple[float, ...]]
    paths: tuple[str, ...]

    @classmethod
    def checked(cls, queue: Model, choose: Mapping[str, Iterable[object]]) -> "Choices":
        if not isinstance(queue, Evolving) or type(queue)._dynamics is Evolving._dynamics:
            raise ValueError(f"a {type(queue).__name__} cannot be controlled, since its state is no Markov chain")
        if not isinstance(choose, Mapping) or not choose:
            raise ArgumentError('choose must list the values of some parameters, as in choose={"service_rate": [1, 2]}')
        values = {path: _listed(queue, path, given) for path, given in choose.items()}
        if (count := math.prod(map(len, values.values()))) > MOST_ACTIONS:
            raise PastLimit(f"the choices make {count:,} combinations, and the limit is {MOST_ACTIONS:,}")
        reals = {path: x for path, x in values.items() if isinstance(queue.kind_of(path), Interval)}
        choices = cls({path: x for path, x in values.items() if path not in reals}, reals, tuple(values))
        choices.require_fit(queue)
        return choices

    def require_fit(self, queue: Model) -> None:
        """Raise unless every action makes a queue that can be controlled."""
        for action in self.actions:
            (chosen := queue._unchecked(action))._check()
            _require_no_memory(chosen)

    @functools.cached_property
    def actions(self) -> list[Setting]:
        return _combinations(self.statics | self.reals)

    def without_arrays(self, queue: Model) -> Model:
        """The queue's own value of a chosen parameter plays no part, so it makes no points."""
        arrays = [path for path, x in queue._reals().items() if path in self.reals and not isinstance(x, float)]
        return queue._unchecked({path: max(self.reals[path]) for path in arrays})

    def variants(self, tile: Model) -> list[Any]:
        """Tiles that have all of this one's lanes for their first action, then for their second, and so on."""
        actions, width = _combinations(self.reals), count_lanes(tile)
        lanes = np.tile(np.arange(width), len(actions))
        wide = jax.tree.map(lambda x: x[..., lanes % x.shape[-1]], tile)
        wide = wide._unchecked({path: np.repeat([x[path] for x in actions], width) for path in self.reals})
        return [_with_statics(wide, setting, lanes.shape) for setting in _combinations(self.statics)]

    def models(self, model: Model) -> list[Model]:
        """For each variant, a prepared model with its first action."""
        first = model._unchecked({path: np.array(values[0]) for path, values in self.reals.items()})
        return [_with_statics(first, setting, ()) for setting in _combinations(self.statics)]


def _combinations(values: Mapping[str, Iterable[object]]) -> list[Setting]:
    return [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]


def _with_statics(model: Model, setting: Setting, shape: tuple[int, ...]) -> Model:
    padded = {path: x for path, x in setting.items() if getattr(model.kind_of(path), "padded", False)}
    return model._unchecked(setting | {path: Padded(np.full(shape, float(x)), x) for path, x in padded.items()})  # type: ignore[arg-type]


def _listed(queue: Evolving, path: str, given: object) -> tuple[Any, ...]:
    """As in a schedule, a rate that must otherwise be above 0 may be 0."""
    kind = queue.kind_of(path)
    if not isinstance(kind, Interval | Count | Choice | Switch):
        raise ValueError(
            f"{path} cannot be chosen; choose a number, a switch or an option, or a number inside a law, as in "
            '"service.mean"'
        )
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping) or getattr(given, "ndim", 1) != 1:
        raise ArgumentError(f"give {path} a list of the values to choose from, not {a_kind_of(given)}")
    if not 0 < len(listed := list(itertools.islice(given, MOST_ACTIONS + 1))) <= MOST_ACTIONS:
        raise ValueError(f"give {path} from 1 to {MOST_ACTIONS:,} values to choose from")
    if is_traced(listed) or any(map(np.ndim, listed)):
        raise ArgumentError(f"the values of {path} must each be one plain value, which JAX is not tracing")
    allowed = kind if "." in path else queue._kind_in_time(path)
    return tuple(dict.fromkeys(allowed.convert(path, value) for value in listed))


def _require_no_memory(queue: Model) -> None:
    """The states that a policy is written for must be all that the future depends on."""
    for name, law in vars(queue).items():
        if not isinstance(law, TimeLaw | ArrivalProcess) or isinstance(queue.kind_of(name), LawOfCounts):
            continue
        if not has_stages(law):
            raise ValueError(
                f"{name} is a general {type(law).__name__} law, so the best choice would depend on how long it has "
                "run, which is no part of the state. Only exponential clocks can be controlled"
            )
        if (stages := stage_count(stage_places(law))) > 1:
            raise ValueError(
                f"{name} has {stages} stages, which a controller could not see. Give it an exponential law; or if the "
                "stages can be seen, write them as phases of a Chain or as a variable of a System"
            )
