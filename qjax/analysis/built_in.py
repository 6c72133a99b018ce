"""Built-in models that have rules, and shortcuts which hold for those rules alone.

A subclass that changes the rules is solved from them, as any `Chain` is.
"""

from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from qjax.analysis.chain import Chain
from qjax.backend.arrays import xp
from qjax.backend.shapes import Mask, Real
from qjax.core.measures import Estimate, Measures, with_customer_measures
from qjax.core.model import Model
from qjax.core.solvable import declares_method
from qjax.markov.qbd.cyclic_reduction import Iteration, by_plain_iteration
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.declaration import RECOUNTS, SERVED, WAITING, N, tallies_of
from qjax.rules.watch import users_bases

T = TypeVar("T")

_RULES = frozenset(
    {"transitions", "phases", "in_system", "discrete_time", "in_service", "leavers", "order", "arrivals_overtake"}
)
_METHODS_OF_ANY_RULES = "qbd", "fixed_point", "balance"


def keeps_its_rules(cls: type[Model]) -> bool:
    """Whether a built-in model's class, or a subclass of it, has the rules that it was built with."""
    changed = (name for base in users_bases(cls) for name in _RULES & vars(base).keys())
    return not any(name not in cls.parameters or cls.parameters[name].kind.static for name in changed)


class _Shortcut:
    def __init__(self, member: Any) -> None:
        self._member = member

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, queue: Chain | None, cls: type[Chain]) -> Any:
        member = self._member if keeps_its_rules(cls) else self._otherwise(queue)
        return member.__get__(queue, cls) if hasattr(member, "__get__") else member

    def _otherwise(self, _: Chain | None) -> Any:
        return next(vars(base)[self._name] for base in Chain.__mro__ if self._name in vars(base))


class _Methods(_Shortcut):
    def _otherwise(self, queue: Chain | None) -> tuple[str, ...]:
        kept = [name for name in self._member if name in _METHODS_OF_ANY_RULES]
        first = kept[:1] if self._member[0] in kept else []
        return tuple(dict.fromkeys([*first, *vars(Chain)["methods"].__get__(queue, Chain), *kept]))


def shortcut(member: T) -> T:
    """Mark a member that rests on the class's own rules. In a subclass that changes them it is `Chain`'s."""
    return cast(T, _Shortcut(member))


def own_methods(*names: str) -> tuple[str, ...]:
    """A class's `methods`. A subclass that changes its rules keeps those that read the rules."""
    return cast(tuple[str, ...], _Methods(names))


class BuiltInChain(Chain):
    """It lists its `measures`, and gives `_measure`."""

    def _measure(self, state: SteadyState) -> Measures:
        """From the long-run averages, those of its measures that they give."""
        raise NotImplementedError

    def _tallies(self) -> tuple[str, ...]:
        return (WAITING,) if keeps_its_rules(type(self)) else (WAITING, *RECOUNTS)

    def _measures_from(self, state: SteadyState) -> Measures:
        """With other rules, customers are counted from the moves. Those who balk make no move, so are unknown."""
        own = self._measure(state)
        if keeps_its_rules(type(self)) or not tallies_of(self):
            return own
        busy, served, lost, offered, delayed = (state.expected[name] for name in RECOUNTS)
        blocked, balking = state.flow["blocked"], own.get("balk_rate", 0.0)
        recounted = with_customer_measures(
            **state.size,
            prob_busy=busy,
            mean_in_queue=state.expected[WAITING],
            throughput=served,
            balk_rate=balking if isinstance(balking, float) else balking + np.nan,
            abandon_rate=lost,
            block_rate=blocked,
            prob_wait=delayed / (offered + blocked),
            prob_full=blocked / (offered + blocked),
        )
        return {name: x for name, x in (own | recounted).items() if name in self.measures}

    def _by_rules(self, iteration: Iteration | None) -> Estimate:
        found = super()._by_rules(iteration)
        unknown = {name: xp.full_like(found.error, np.nan) for name in self.measures if name not in found.measures}
        return found._replace(measures=found.measures | unknown)

    @declares_method("fixed_point")
    def _by_fixed_point(self) -> Estimate:
        return self._by_rules(by_plain_iteration)

    def _recount_busy(self, n: N, phase: Any) -> N:
        return self.in_service(n, phase) > 0

    def _recount_served(self, n: N, phase: Any) -> Real:
        return self._customers_finishing(n, phase)

    def _recount_lost(self, n: N, phase: Any) -> Real:
        moves = self._turnover(n, phase)
        return sum(rate * (leaving - min(arriving, 0)) for rate, name, arriving, leaving in moves if name != SERVED)

    def _recount_offered(self, n: N, phase: Any) -> Real:
        return self._customers_joining(n, phase)

    def _recount_delayed(self, n: N, phase: Any) -> Real:
        present, waiting = self.in_system(n, phase), self._customers_waiting(n, phase)
        arrivals = (move for move in self._written_moves(n, phase) if self.in_system(*move[:2]) > present)
        return sum(move[2] * max(self._customers_waiting(*move[:2]) - waiting, 0) for move in arrivals)


class SolvedChain(BuiltInChain):
    """One that knows its own load, ranges and compile times, so that its rules need not be read to solve it."""

    bounded: ClassVar[Any] = shortcut(False)
    _is_bounded = shortcut(Model._is_bounded)
    _default_method = shortcut(Model._default_method)
    _has_dense_blocks = shortcut(Model._has_dense_blocks)
    _rate_fault = shortcut(Model._rate_fault)
    _require_rules = shortcut(Model._require_rules)
    _digest = shortcut(Model._digest)

    @shortcut
    def _rates_are_allowed(self) -> Mask | bool:
        return True

    @shortcut
    def _in_range_in_time(self) -> Mask:
        return self._in_range()

    @shortcut
    def _compile_seconds(self, method: str) -> float:
        return max(self._compiles_in, 3.0 if method == "balance" else 0)
