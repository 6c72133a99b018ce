"""Models whose state is several variables, written as rules over arrays of states."""

import abc
import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jax import Array

from qjax.analysis.customers.in_lines import followed_in_line, require_line
from qjax.analysis.marginals import marginal_law
from qjax.analysis.steady import one_unbounded
from qjax.analysis.steady.by_table import TableSolver, deep_truncation, method_for
from qjax.analysis.steady.clocked import TOO_LONG
from qjax.analysis.steady.distributions import checked_levels, law_of
from qjax.analysis.steady.load import load
from qjax.analysis.steady.sparse_levels import is_dissected
from qjax.analysis.steady.table_averages import LAW
from qjax.analysis.transient.at_moves import law_at_moves, named_moves
from qjax.analysis.transient.cells import ByVariables, Cells
from qjax.analysis.transient.evolving import Evolving
from qjax.analysis.transient.system_dynamics import SystemDynamics
from qjax.backend.arrays import is_direct, on_numpy, stop_gradient, xp
from qjax.backend.engines import Engine
from qjax.backend.shapes import Lanes, Mask, Real, Scalar, Series
from qjax.backend.tiles import in_parts
from qjax.core.customer_times import CustomerTime
from qjax.core.kinds import tolerance
from qjax.core.lanes import lane_marks, one_lane
from qjax.core.measures import Estimate
from qjax.core.model import FREE_NAMES, Model
from qjax.core.names import require_known
from qjax.core.solution import Solution
from qjax.core.status import Remark
from qjax.core.survival import Answers, Ask
from qjax.core.verdicts import Found
from qjax.rules.blocks.levels import with_levels
from qjax.rules.chain.declaration import expectations_of
from qjax.rules.clocks import require_restarting_moves, require_stages, usable_lanes
from qjax.rules.readings import FromRules
from qjax.rules.rewards import expected_reward
from qjax.rules.system.as_chain import chain_of
from qjax.rules.system.calling import RuleError
from qjax.rules.system.measures import Binning, meanings
from qjax.rules.system.reading import NEAR, StateSpace, space_of, space_of_tile
from qjax.rules.system.variables import Move, States
from qjax.rules.table import TooManyStates

if TYPE_CHECKING:
    import xarray as xr


LOOSEST = 1e-3  # that tables aim at; a tail cannot be judged from a table that has lost more
NUMBERS_AT_ONCE = 2**22  # rates, while they are checked

_TABLE_METHODS = "elimination", "iteration"
_CHAIN_METHODS = {"level-independent": ("qbd", "balance"), "level-dependent": ("balance",), "none": ("finite",)}


def _declared_measures(cls: type["System"]) -> dict[str, str]:
    return meanings([expected_reward(cls, name) for name in expectations_of(cls)])


def _measures(space: StateSpace) -> dict[str, str]:
    lines = space.rules.lines
    return meanings([*(x for x in space.rewards if x.name not in lines.terms), *lines.means])


def _methods(space: StateSpace) -> tuple[str, ...]:
    chain = chain_of(space)
    return tuple(dict.fromkeys([*(_CHAIN_METHODS[chain[1].tail] if chain else [method_for(space)]), *_TABLE_METHODS]))


class System(Evolving):
    """A Markov chain whose state is several `variables`, given by its `moves`. Only the states that it can reach exist.

    Its measures are `mean_<variable>` and `var_<variable>` for numbers, `share_<variable>_<label>` for labels,
    `flow_<name>` for each named move, and each method of `(self, s)` that is marked `@qjax.expectation`.

    To have waits and sojourns it declares its lines. `in_service(s)` gives a dict: for each variable that counts
    customers, how many of them hold a server. `leavers` and `order` are as for a `Chain`, and apply to whichever line a
    move lowers. It then also has the measures `mean_wait_<line>` and `mean_sojourn_<line>`.

    >>> import qjax
    >>> class Tandem(qjax.System):
    ...     arrival_rate: qjax.Rate
    ...     def variables(self):
    ...         return dict(first=qjax.UNBOUNDED, second=qjax.UNBOUNDED)
    ...     def moves(self, s):
    ...         yield qjax.Move(self.arrival_rate, first=s.first + 1)
    ...         yield qjax.Move(2.0, when=s.first > 0, first=s.first - 1, second=s.second + 1)
    ...         yield qjax.Move(3.0, when=s.second > 0, second=s.second - 1, name="served")
    >>> solution = Tandem(arrival_rate=1).solve()
    >>> round(float(solution.mean_second), 9), solution.method
    (0.5, 'elimination')
    """

    measures: ClassVar[Any] = FromRules(_declared_measures, lambda system: _measures(space_of(system)))
    methods: ClassVar[Any] = FromRules[tuple[str, ...]](
        lambda _: (*_TABLE_METHODS, "qbd", "balance", "finite"), lambda system: _methods(space_of(system))
    )
    bounded: ClassVar[Any] = FromRules(lambda _: False, lambda system: not space_of(system).unbounded)
    stability: ClassVar[str] = "no unbounded variable drifts upwards for ever"
    _instability: ClassVar[str] = "the unbounded variable drifts upwards for ever"  # there is no traffic_intensity
    traced_cuts: ClassVar[Mapping[str, int]] = {}  # by unbounded variable, where code under `jit` cuts it

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        taken = {*Solution.__slots__, "traffic_intensity", *dir(System)} - FREE_NAMES
        for name in (*expectations_of(cls), *cls.parameters):
            if name in taken and (name not in cls.parameters or hasattr(System, name)):
                raise TypeError(f"the name {name} is taken in a System; choose another")
        if getattr(cls, "discrete_time", None) is True and "discrete_time" not in cls.parameters:
            raise TypeError("a System runs in continuous time; for discrete_time, write a Chain")

    @abc.abstractmethod
    def variables(self) -> Mapping[str, object]:
        """By name, the values of each: `qjax.UNBOUNDED`, a range, or a tuple. The system starts at the first of each.

        >>> import qjax
        >>> class Lamp(qjax.System):
        ...     def variables(self):
        ...         return dict(light=("off", "on"))
        ...     def moves(self, s):
        ...         yield qjax.Move(1.0, light="on")
        ...         yield qjax.Move(3.0, light="off")
        >>> list(Lamp().measures)
        ['share_light_off', 'share_light_on']
        """

    @abc.abstractmethod
    def moves(self, s: States) -> Iterable[Move]:
        """Yield a `qjax.Move` for each way in which the state can change.

        Args:
            s: many states at once, as a NumPy array for each variable.

        >>> import qjax
        >>> class Pool(qjax.System):
        ...     def variables(self):
        ...         return dict(busy=range(3))
        ...     def moves(self, s):
        ...         yield qjax.Move(1.0, when=s.busy < 2, busy=s.busy + 1)
        ...         yield qjax.Move(1.0 * s.busy, busy=s.busy - 1, name="served")
        >>> round(float(Pool().solve().flow_served), 9)
        0.8
        """

    def marginal(
        self,
        *variables: str,
        levels: int | None = None,
        tol: float | None = None,
        before: str | None = None,
        after: str | None = None,
        engine: Engine | None = None,
    ) -> "xr.DataArray | Array":
        """The joint law of some variables, as a labelled array. It is NaN where `solve` is not `OK`.

        The axes of any array parameters come first. Under `jit`, `vmap` or `grad` it is a plain array.

        Args:
            variables: their names.
            levels: how many values of each unbounded one; by default all but a probability below `tol`. Under `jit`,
                `vmap` or `grad` it must be given.
            before, after: the name of a move, for the law that such moves find, or leave behind.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> class Line(qjax.System):
        ...     def variables(self):
        ...         return dict(present=qjax.UNBOUNDED, door=("open", "shut"))
        ...     def moves(self, s):
        ...         yield qjax.Move(1.0, when=s.door == "open", present=s.present + 1)
        ...         yield qjax.Move(2.0, when=s.present > 0, present=s.present - 1)
        >>> Line().marginal("present", "door").sel(door="open").values[:3].round(9).tolist()
        [0.5, 0.25, 0.125]
        """
        moves = named_moves(self, before, after)

        def law(binning: Binning) -> Array:
            if moves is None:
                return law_of(self, System._law, binning, binning.shape, tol, engine)
            return law_at_moves(self, moves, ByVariables(binning), tol, engine)

        return marginal_law(self, law, variables, levels, tol)

    def _laws_from(
        self, law: Callable[[Cells], Array], times: Array, tol: float | None
    ) -> dict[str, Callable[..., Any]]:
        def marginal(*variables: str, levels: int | None = None) -> "xr.DataArray | Array":
            return marginal_law(self, lambda binning: law(ByVariables(binning)), variables, levels, tol, times)

        return {"marginal": marginal, "pmf": self.pmf}

    def pmf(
        self,
        size: int,
        tol: float | None = None,
        *,
        before: str | None = None,
        after: str | None = None,
        engine: Engine | None = None,
    ) -> Array:
        first = space_of(self).variables[0].name
        raise ValueError(
            f'a System has no one number present; ask for the law of a variable, as in marginal("{first}")'
        )

    def _pmf(self, size: int) -> Series:
        raise NotImplementedError

    def _law(self, binning: Binning, tol: Scalar) -> Found:
        if chain := one_unbounded.chain_in(self):
            return Found(chain.law(binning), stop_gradient(self)._estimate().error)
        found = self._by_tables(self._default_method(), tol, binning)
        return Found(found.measures[LAW], found.error, found.remarks)

    def _estimate(self, method: str | None = None, tol: Scalar | None = None) -> Estimate:
        """A sweep over an integer may meet systems of any structure, so a method that does not fit gives way."""
        method = method or self._default_method()
        if method not in _TABLE_METHODS and (chain := one_unbounded.chain_in(self)):
            found = chain.estimate(truncating=method == "balance")
        else:
            found = self._by_tables(method, tol, None)
        lines = space_of_tile(self).rules.lines
        return found._replace(measures=lines.measures(found.measures), errors=lines.errors(found.errors or {}))

    def _require_time(self, time: CustomerTime) -> None:
        require_stages(self, "waits and sojourns")
        require_line(self, time)

    def _time(self, time: CustomerTime, ask: Ask, at: Series, tol: Scalar) -> Answers:
        require_stages(self, "waits and sojourns")  # another law may have been put in since it was asked
        return followed_in_line(self, time, ask, at)

    def _error_under_times(self) -> Real:
        return 0.0

    def _time_compile_seconds(self) -> float:
        """A tagged customer is followed on NumPy in either engine."""
        return math.inf

    def _by_tables(self, method: str, tol: Scalar | None, binning: Binning | None) -> Estimate:
        space = space_of_tile(self)
        for name, last in self.traced_cuts.items():
            require_known("unbounded variable", name, [space.variables[i].name for i in space.unbounded])
            checked_levels(last)
        chosen = method if method in _TABLE_METHODS else method_for(space)
        aim = np.nanmin(tol, initial=LOOSEST) if is_direct() and tol is not None else 0
        solver = TableSolver(space, chosen, float(aim or tolerance(None)), self.traced_cuts, binning)  # type: ignore[arg-type]
        return solver.estimate(space.inputs(self), lane_marks(self))

    def _in_range(self) -> Mask:
        in_range, space = super()._in_range() & usable_lanes(self), space_of_tile(self)
        if chain := one_unbounded.chain_in(self):
            return in_range & with_levels(lambda levels: levels.allowed(), chain.chain)
        table, tile = space.table(), stop_gradient((space.inputs(self), lane_marks(self)))

        def allowed(tile: tuple[list[Array], Lanes]) -> Mask:
            return table.allows(table.excerpt.values(*tile)[0])

        most = NUMBERS_AT_ONCE // max(len(table.source), table.size)
        return in_range & (in_parts(allowed, tile, most) if is_direct() else allowed(tile))

    def _in_range_in_time(self) -> Mask:
        return Model._in_range(self) & usable_lanes(self)

    def _dynamics(self) -> SystemDynamics:
        return SystemDynamics(self)

    def _load(self) -> Lanes:
        """Only a chain has one."""
        chain = one_unbounded.chain_in(self)
        return load(chain.chain) if chain else xp.zeros_like(lane_marks(self))

    def _is_bounded(self) -> bool:
        chain = chain_of(space_of_tile(self))
        return chain is None or chain[1].tail == "none"

    def _default_method(self) -> str:
        return _methods(space_of_tile(self))[0]

    def _refresh(self) -> None:
        with contextlib.suppress(ValueError):  # it is raised again if the rules are needed
            space_of(self)

    def _require_rules(self) -> None:
        """A shallow truncation may itself be what traps the system, so a deeper one has the last word."""
        space = space_of(self)
        if space.table().split() and (complaint := space.table(deep_truncation(space)).split()):
            raise RuleError(complaint)
        require_restarting_moves(space.clocks.all, space.flows)
        if len(space.clocks.general) > 1:
            _ = space.table().clocked

    def _digest(self) -> str:
        return space_of(self, reread=True).digest

    def _has_dense_blocks(self) -> bool:
        return True

    def _compile_seconds(self, method: str) -> float:
        """Traced code cannot deepen its table, and is no quicker on a CPU, so "auto" compiles only a chain."""
        chain = method not in _TABLE_METHODS and chain_of(space_of(self))
        return 3.0 if chain and not (chain[1].clocks or is_dissected(chain[1], method)) else math.inf

    def _rate_fault(self) -> ValueError | None:
        with on_numpy():
            leaves = (space := space_of(self)).inputs(one_lane(self))
        fault = space.table().fault(leaves)
        with contextlib.suppress(TooManyStates):
            fault = fault or (space.table([NEAR]).fault(leaves) if chain_of(space) else None)
        return fault

    def _reason(self, method: str, error: float, remark: Remark) -> str:
        if space_of(self).clocks.general:
            return f"{TOO_LONG}; or the load is too near 1, or a rate of 0 traps the system"
        if method not in _TABLE_METHODS:
            return "the load is too near 1, a rate of 0 traps the system, or its rates are too far apart in size"
        if not remark.method and space_of(self).unbounded:
            return 'compiled code has fixed cuts, which may be too shallow; set traced_cuts, or use engine="direct"'
        if math.isfinite(error):
            return super()._reason(method, error, remark)
        return "some states lead to the likely ones too seldom, or never"
