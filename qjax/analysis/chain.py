"""Models that are written as transition rules, and solved from them."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from jax import Array

from qjax.analysis.customers.following import require_condition, require_customers
from qjax.analysis.customers.in_order import compile_seconds, customer_answers
from qjax.analysis.steady.by_blocks import distribution, steady_state
from qjax.analysis.steady.clocked import TOO_LONG
from qjax.analysis.steady.distributions import checked_levels, joint_law
from qjax.analysis.steady.load import load
from qjax.analysis.steady.sparse_levels import is_dissected
from qjax.analysis.transient.at_moves import law_at_moves, named_moves
from qjax.analysis.transient.cells import ByLevelAndPhase, Cells
from qjax.analysis.transient.dynamics import Dynamics
from qjax.analysis.transient.evolving import Evolving
from qjax.analysis.transient.level_dynamics import ChainDynamics
from qjax.backend.arrays import on_numpy, working_dtype
from qjax.backend.engines import Engine
from qjax.backend.shapes import Lanes, Mask, Real, Scalar, Series
from qjax.core.customer_times import CustomerTime, Event
from qjax.core.lanes import one_lane
from qjax.core.measures import COMMON_MEASURES, LOAD_MEASURE, SIZE_MEASURES, Estimate, Measures
from qjax.core.model import FREE_NAMES, Model, on_device
from qjax.core.solution import Solution
from qjax.core.solvable import declares_method
from qjax.core.status import Remark
from qjax.core.survival import Answers, Ask
from qjax.markov.qbd.cyclic_reduction import Iteration, by_cyclic_reduction
from qjax.markov.qbd.truncation import deepest
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.blocks.levels import with_levels
from qjax.rules.blocks.validity import rate_fault
from qjax.rules.chain.clocked import require_one_general_clock
from qjax.rules.chain.customers import doubt_in_service
from qjax.rules.chain.declaration import FINISHING, JOINING, SERVED, WAITING, Rules, expectations_of, lacking
from qjax.rules.chain.reading import ChainReading, markov_chain, structure_of
from qjax.rules.chain.structure import Structure
from qjax.rules.clocks import require_stages, usable_lanes
from qjax.rules.readings import FromRules
from qjax.rules.rewards import expected_reward, flow_name, flow_reward, share_names
from qjax.rules.watch import is_users_class

_TRAPPED = "a rate of 0 traps the chain above its lowest level, or its rates are too far apart in size"
_CUSTOMER_MEASURES = "mean_in_queue", "throughput", "mean_wait", "mean_sojourn"
_METHODS = {"level-independent": ("qbd", "balance"), "level-dependent": ("balance",), "none": ("finite", "balance")}


def _customer_measures(state: SteadyState) -> Measures:
    """By Little's law, if the chain declares its customers."""
    if JOINING not in state.expected:
        return {}
    waiting, joining = state.expected[WAITING], state.expected[JOINING]
    values = waiting, state.expected[FINISHING], waiting / joining, state.size["mean_in_system"] / joining
    return dict(zip(_CUSTOMER_MEASURES, values, strict=True))


def measures_from(model: "Chain", state: SteadyState) -> Measures:
    """A model's measures, from long-run averages that were found in some other way, such as by simulation."""
    return model._measures_from(state)


def _declared_measures(cls: type["Chain"]) -> dict[str, str]:
    expected = dict(expected_reward(cls, name) for name in expectations_of(cls))
    customers = {} if lacking(cls) else {name: COMMON_MEASURES[name] for name in _CUSTOMER_MEASURES}
    return SIZE_MEASURES | customers | expected | LOAD_MEASURE


@functools.lru_cache(maxsize=1024)
def _all_measures(cls: type["Chain"], structure: Structure) -> dict[str, str]:
    shares = {
        name: f"share of the time in phase {phase!r}"
        for phase, name in share_names(tuple(structure.own_phases)).items()
    }
    flows = {reward.name: reward.meaning for reward in map(flow_reward, structure.flows)}
    if len(flows) < len(structure.flows):
        raise ValueError(f"the flows {structure.flows} must differ in their letters or digits")
    if structure.discipline and SERVED not in structure.flows:
        raise ValueError(f'no move is named "{SERVED}", as leavers has it; write yield n - 1, phase, rate, "{SERVED}"')
    if structure.discipline:
        doubt_in_service(structure)
    return SIZE_MEASURES | shares | flows | _declared_measures(cls)


class Chain(Evolving, Rules):
    """A Markov chain on the levels 0, 1, … and some `phases`, given by its `transitions`.

    The rules choose the solver. Its measures are those of the number present, `share_<phase>` for each phase,
    `flow_<name>` for each named move, and each method that is marked `@qjax.expectation`.

    To have `wait`, `sojourn`, `mean_in_queue`, `throughput`, `mean_wait` and `mean_sojourn`, it declares who is where:

    - `in_service(n, phase)`: how many of those present hold a server.
    - `leavers`: for each named move that removes customers, whom: `"in_service"`, `"waiting"` or `"anyone"`, each
      equally likely, or the `"first"` or `"last"` of those who wait. Those who leave by `"served"` are served.
    - `order`: `"fifo"`, the default, or `"random"`.
    - `arrivals_overtake`: whether an arrival that finds a server free takes it, ahead of those who wait.
    - `alike_in_service`: true if, in any phase, each of those in service is as likely to finish next.

    >>> import qjax
    >>> class Discouraged(qjax.Chain):
    ...     arrival_rate: qjax.Rate
    ...     def transitions(self, n, phase):
    ...         yield n + 1, phase, self.arrival_rate / (n + 1)
    ...         if n > 0:
    ...             yield n - 1, phase, 1.0, "served"
    >>> round(float(Discouraged(arrival_rate=3).solve().mean_in_system), 9)
    3.0
    """

    measures: ClassVar[Any] = FromRules(
        _declared_measures, lambda chain: dict(_all_measures(chain.__class__, structure_of(chain)))
    )
    methods: ClassVar[Any] = FromRules[tuple[str, ...]](
        lambda _: ("qbd", "balance", "finite"), lambda chain: _METHODS[structure_of(chain).tail]
    )
    bounded: ClassVar[Any] = FromRules(lambda _: False, lambda chain: structure_of(chain).tail == "none")

    stability: ClassVar[str] = "at high levels the drift upwards is below the drift downwards"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        taken = {*SIZE_MEASURES, *LOAD_MEASURE, *Solution.__slots__, "measures", *dir(Chain)} - FREE_NAMES
        for name in expectations_of(cls):
            if name in taken:
                raise TypeError(f"the expectation {name} has a name that is taken; choose another")

    def diagram(self, *args: object, **options: object) -> Any:
        """Draw the states of the first few levels and the moves between them.

        Args:
            args, options: as for `qjax.plot.diagram`.

        >>> import qjax
        >>> qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5).diagram(levels=3).figure.savefig("states.png")
        """
        return importlib.import_module("qjax.plot").diagram(self, *args, **options)  # figures lie above every model

    def joint(
        self,
        levels: int,
        tol: float | None = None,
        *,
        before: str | None = None,
        after: str | None = None,
        engine: Engine | None = None,
    ) -> Array:
        """P(n, phase) on two new last axes, the phases in their order. NaN where `solve` is not `OK`.

        Args:
            levels: how many, from level 0.
            before, after: as for `pmf`.
            tol, engine: as for `solve`.

        >>> import qjax
        >>> queue = qjax.models.MultiServerRetrial(1, 2, servers=1, retrial_rate=1)
        >>> [round(share, 9) for share in queue.joint(levels=200).sum(axis=0).tolist()]
        [0.5, 0.5]
        """
        if (moves := named_moves(self, before, after)) is None:
            return joint_law(self, len(structure_of(self).own_phases), levels, tol, engine)
        return on_device([law_at_moves(self, moves, self._cells(levels), tol, engine)])[0]

    def _cells(self, levels: int) -> ByLevelAndPhase:
        return ByLevelAndPhase(checked_levels(levels), tuple(self.phases))

    def _laws_from(
        self, law: Callable[[Cells], Array], times: Array, tol: float | None
    ) -> dict[str, Callable[..., Any]]:
        def joint(levels: int) -> Array:
            return on_device([law(self._cells(levels))])[0]

        return super()._laws_from(law, times, tol) | {"joint": joint}

    def _measures_from(self, state: SteadyState) -> Measures:
        shares = {name: state.share[phase] for phase, name in share_names(tuple(state.share)).items()}
        flows = {flow_name(flow): rate for flow, rate in state.flow.items()}
        return state.size | shares | flows | _customer_measures(state) | state.expected

    @declares_method("balance")
    def _by_balance(self) -> Estimate:
        return self._by_rules(None)

    def _by_rules(self, iteration: Iteration | None) -> Estimate:
        state, error, conditioning = steady_state(markov_chain(self), iteration)
        return Estimate(self._measures_from(state), error, state.errors, conditioning)

    def _reason(self, method: str, error: float, remark: Remark) -> str:
        if method in self._caps or method not in ("balance", "qbd", "finite"):
            return super()._reason(method, error, remark)
        structure = structure_of(self)
        if structure.clocks:
            return f"{TOO_LONG}; or the load is too near 1" + ("" if math.isfinite(error) else f"; or {_TRAPPED}")
        if method != "balance" or structure.tail == "none":
            return super()._reason(method, error, remark) if math.isfinite(error) else _TRAPPED
        with on_numpy():
            usual, overloaded = (int(deepest(structure.size, depth)) for depth in (0.0, math.inf))
        if not math.isfinite(error):
            return f"the chain drifts upwards near or past the cap on its depth, {overloaded:,} levels; or {_TRAPPED}"
        if error > 4 * usual * np.finfo(working_dtype()).eps:
            return f"probability reaches the cap on the depth, {usual:,} levels above any overload"
        return super()._reason(method, error, remark)

    def _pmf(self, size: int) -> Series:
        return distribution(markov_chain(self), by_cyclic_reduction, size)

    def _require_times(self, event: Event) -> None:
        if not self._has_own_times():
            require_stages(self, "waits and sojourns")
            require_customers(self, event)

    def _require_time(self, time: CustomerTime) -> None:
        super()._require_time(replace(time, given=None))
        if time.given is not None:
            require_customers(self, time.event)
            require_condition(self, time.given)

    def _time(self, time: CustomerTime, ask: Ask, at: Series, tol: Scalar) -> Answers:
        if self._has_own_times() and time.given is None:
            return super()._time(time, ask, at, tol)
        require_stages(self, "waits and sojourns")  # another law may have been put in since it was asked
        return customer_answers(markov_chain(self), time, ask, at, tol)

    def _error_under_times(self) -> Real:
        return super()._error_under_times() if self._has_own_times() else 0.0

    def _time_compile_seconds(self) -> float:
        return super()._time_compile_seconds() if self._has_own_times() else compile_seconds(structure_of(self))

    def _dynamics(self) -> Dynamics:
        return ChainDynamics(self, self._measures_from, self._refitted)

    def _refitted(self, n: int, phase: Any) -> tuple[int, Hashable]:
        """What becomes of a state that the chain had with other integers."""
        return n, phase

    def _refresh(self) -> None:
        if is_users_class(type(self)):
            with contextlib.suppress(ValueError):  # it is raised again if the rules are needed
                ChainReading.of(self)

    def _tallies(self) -> tuple[str, ...]:
        return WAITING, JOINING, FINISHING

    def _require_rules(self) -> None:
        _all_measures(type(self), structure := structure_of(self))
        require_one_general_clock(structure)

    def _digest(self) -> str:
        return structure_of(self, reread=True).digest if is_users_class(type(self)) else ""

    def _is_bounded(self) -> bool:
        return ChainReading.of_tile(self).structure.tail == "none"

    def _default_method(self) -> str:
        return _METHODS[ChainReading.of_tile(self).structure.tail][0]

    def _in_range(self) -> Mask:
        return super()._in_range() & usable_lanes(self) & self._rates_are_allowed()

    def _rates_are_allowed(self) -> Mask | bool:
        return with_levels(lambda levels: levels.allowed(), markov_chain(self))

    def _in_range_in_time(self) -> Mask:
        return Model._in_range(self) & usable_lanes(self)

    def _load(self) -> Lanes:
        return load(markov_chain(self))

    @declares_method("qbd", "finite")  # a sweep over an integer may meet chains of both kinds
    def _by_qbd(self) -> Estimate:
        return self._by_rules(by_cyclic_reduction)

    def _rate_fault(self) -> ValueError | None:
        with on_numpy():
            inputs = ChainReading.of(self).inputs(one_lane(self))
        return rate_fault(structure_of(self), [x[..., 0] for x in inputs])

    def _has_dense_blocks(self) -> bool:
        return structure_of(self).dense

    def _compile_seconds(self, method: str) -> float:
        if (structure := structure_of(self)).clocks or is_dissected(structure, method):
            return math.inf
        return 3.0 if structure.tail == "level-dependent" or structure.dense else 2.0
