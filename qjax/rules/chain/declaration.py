"""What a model that is written as transition rules declares."""

import abc
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias, TypeVar

import jax
from jax import Array

from qjax.rules.chain.moves import WrittenMove, written_moves
from qjax.backend.shapes import Real
from qjax.core.record import Record

Method = TypeVar("Method", bound=Callable[..., object])
N: TypeAlias = Any  # the level in a rule: an integer, or a `SymbolicLevel` that acts as one
Moves: TypeAlias = Iterable[tuple[Any, ...]]  # each (level, phase, rate), or (level, phase, rate, name of a flow)

SERVED = "served"  # the name of the move by which a customer leaves served
# Methods that are averaged as expectations are, in a chain that declares its customers. None is a measure itself.
WAITING, JOINING, FINISHING = "_customers_waiting", "_customers_joining", "_customers_finishing"
# And those from which a built-in model's measures are found again, once a subclass has changed its rules.
RECOUNTS = tuple(f"_recount_{what}" for what in ("busy", "served", "lost", "offered", "delayed"))
COUNTED_BY_MOVE = JOINING, FINISHING, *RECOUNTS[1:]  # those that are sums over a state's moves
AT_RINGS = " at rings"  # after the name of one of those, the part of it that is on general clocks


def expectation(method: Method) -> Method:
    """Make a chain's method a measure of the same name: its mean over the steady state.

    Args:
        method: a function of `(self, n, phase)`. The first line of its docstring is the measure's meaning.

    >>> import qjax
    >>> class Line(qjax.Chain):
    ...     load: qjax.Rate
    ...     def transitions(self, n, phase):
    ...         yield n + 1, phase, self.load
    ...         yield max(n - 1, 0), phase, 1.0
    ...     @qjax.expectation
    ...     def crowded(self, n, phase):
    ...         return n > 2
    >>> round(float(Line(load=0.5).solve().crowded), 9)
    0.125
    """
    method._is_expectation = True  # type: ignore[attr-defined]
    return method


class Rules(Record, abc.ABC):
    """A Markov chain on the levels 0, 1, … and some `phases`, given by its `transitions`."""

    phases: ClassVar[Sequence[Hashable]] = (None,)  # or a property; the chain starts at level 0 in the first
    discrete_time: ClassVar[bool] = False  # if so, rates are probabilities a step, and what is left of 1 stays put

    @abc.abstractmethod
    def transitions(self, n: N, phase: Any) -> Moves:
        """Yield (next level, next phase, rate), and optionally the name of a flow, for each move out of a state.

        Args:
            n: the level.
            phase: one of `phases`.

        >>> import qjax
        >>> list(qjax.models.MultiServerRetrial(3, 2, servers=2, retrial_rate=0.5).transitions(4, 1))
        [(4, 2, 3.0), (3, 2, 2.0), (4, 0, 2.0, 'served')]
        """

    def in_system(self, n: N, phase: Any) -> N:
        """The number of customers present in a state.

        Args:
            n: the level, which is the answer by default.
            phase: one of `phases`.

        >>> import qjax
        >>> qjax.models.MultiServerRetrial(3, 2, servers=2, retrial_rate=0.5).in_system(4, 1)
        5
        """
        return n

    def in_service(self, n: N, phase: Any) -> N:
        """How many of those present hold a server. A chain needs it, and `leavers`, for a customer's times.

        Args:
            n: the level.
            phase: one of `phases`.

        >>> import qjax
        >>> qjax.models.MultiServerRetrial(3, 2, servers=2, retrial_rate=0.5).in_service(4, 1)
        1
        """
        raise NotImplementedError(f"{type(self).__name__} does not declare in_service")

    def _owner(self) -> Record:
        """The model whose parameters the clocks and the batches are."""
        return self

    def _written_moves(self, n: N, phase: Any) -> list[WrittenMove]:
        return written_moves(self.transitions, self._owner(), n, phase)

    def _term(self, name: str, n: N, phase: Any) -> N:
        """Of an expectation."""
        return getattr(self, name)(n, phase)

    def _in_other_inputs(self) -> "tuple[int, Callable[[Sequence[object]], Rules]] | None":
        """If the rules are read as formulas in some scalars, not the leaves: how many, and the chain that has those."""
        return None

    def _rule_inputs(self) -> list[Array]:
        """In a tile, the values of those scalars, or else the leaves."""
        return jax.tree.leaves(self)

    def _vanishes(self, phase: Any) -> bool:
        return False

    def _settles_in(self, phase: Any) -> Hashable:
        """The phase that a vanishing one comes to, when it has brought its arrivals."""
        return phase

    def _tallies(self) -> tuple[str, ...]:
        """What is averaged of the customers, if they are declared."""
        return (WAITING,)

    def _customers_waiting(self, n: N, phase: Any) -> N:
        return self.in_system(n, phase) - self.in_service(n, phase)

    def _customers_joining(self, n: N, phase: Any) -> Real:
        return sum(rate * arriving for rate, _, arriving, _ in self._turnover(n, phase) if arriving > 0)

    def _customers_finishing(self, n: N, phase: Any) -> Real:
        return sum(rate * leaving for rate, name, _, leaving in self._turnover(n, phase) if name == SERVED)

    def _turnover(self, n: N, phase: Any) -> Iterator[tuple[Real, str | None, N, N]]:
        """The rate and the name of each move, and how many customers it brings and removes."""
        for level, target, rate, name, _, _, batch in self._written_moves(n, phase):
            rise = self.in_system(level, target) - self.in_system(n, phase)
            leaving = max(-rise, int(self.discrete_time)) if name in self.leavers else 0  # type: ignore[attr-defined]
            yield rate, name, rise + leaving, leaving
            if batch:
                each = self.in_system(level + 1, target) - self.in_system(level, target)
                yield rate * (vars(self)[batch].mean - 1), None, each, 0


def counted_over(rules: Rules, name: str, n: N, phase: Hashable, moves: list[WrittenMove]) -> Real:
    """One of the terms that are `COUNTED_BY_MOVE`, as if the state had these moves."""
    copy = rules._unchecked({})
    vars(copy)["_written_moves"] = lambda *_: moves
    return copy._term(name, n, phase)


def owner_of(rules: Rules) -> Record:
    return rules._owner()


def settles_in(rules: Rules, phase: Hashable) -> Hashable:
    return rules._settles_in(phase)


def lacking(rules: Rules | type[Rules]) -> list[str]:
    """The declarations that a chain needs for its customers to be followed, and does not have."""
    counts = getattr(rules.in_service, "__func__", rules.in_service)
    has = {
        "in_service": callable(counts) and counts is not Rules.in_service,
        "leavers": isinstance(getattr(rules, "leavers", None), Mapping | property),
    }
    return [name for name, given in has.items() if not given]


def tallies_of(rules: Rules) -> tuple[str, ...]:
    return () if lacking(rules) else rules._tallies()


def is_vanishing(rules: Rules, phase: Hashable) -> bool:
    """Whether a phase only passes the chain on, and takes no time."""
    return rules._vanishes(phase)


def other_inputs(rules: Rules) -> tuple[int, Callable[[Sequence[object]], Rules]] | None:
    return rules._in_other_inputs()


def rule_inputs(tile: Rules) -> list[Array]:
    return tile._rule_inputs()


def expectations_of(cls: type[Record]) -> tuple[str, ...]:
    """The names of the methods that are marked as expectations."""
    members = {name: member for base in reversed(cls.__mro__) for name, member in vars(base).items()}
    return tuple(name for name, member in members.items() if getattr(member, "_is_expectation", False))
