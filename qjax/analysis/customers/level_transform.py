"""The transform of a customer's time, by one pass up the levels of its chain, in either engine and in constant memory.

From each slot of level ℓ, let xₗ be E[e^(−sT); the time counts]. The level never rises, so with Aₖ the rates of the
moves k levels down, and b those at which a time that counts ends,

    (s − A₀) xₗ = b + Σₖ Aₖ xₗ₋ₖ.

The transform is Σₗ αₗ xₗ, for the flows αₗ of arrivals into each slot. On `Taylor` expansions about s = 0 the same pass
gives the moments.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array

from qjax.analysis.customers.level_arrivals import Inflow, Source, summed_by
from qjax.analysis.customers.tagged_levels import BOTTOM, ENDS, Band, TaggedLevels
from qjax.backend.arrays import epsilon, is_direct, stop_gradient, xp
from qjax.backend.fusion import as_one_kernel
from qjax.backend.loops import repeat
from qjax.backend.shapes import Flags, Lanes, Real, Series
from qjax.core.survival import Recalling
from qjax.markov.qbd.blocks import ROUNDINGS
from qjax.markov.qbd.level_reduction import scale_of
from qjax.markov.qbd.windows import WINDOW
from qjax.numerics.complex_pairs import ComplexPair
from qjax.numerics.gth import invert
from qjax.numerics.laplace import Nodes
from qjax.numerics.matrices import collect
from qjax.numerics.sparse import Sparse, SparseVector
from qjax.numerics.taylor import Taylor
from qjax.rules.blocks.piecewise import SparseLevels
from qjax.rules.chain.structure import MarkovChain

Value = Any  # s, or a function of it: a `ComplexPair`, or a `Taylor` expansion
Known = dict[tuple[int, int], Value]  # x, by the drop and the target of an `Entry`
Solver = Callable[[Known], Mapping[int, Value]]  # from x at the lower levels to x by slot, left out where it must be 0


def _rates_of(band: Band, rates: Series) -> Series:
    """By level, entry and lane, from the `rates` of the census's moves."""
    sums = summed_by(band.cell, rates[band.move] * band.coefficient[:, None].astype(rates.dtype), band.idle.size)
    return sums.reshape(*band.idle.shape, rates.shape[-1]) + band.idle[..., None].astype(rates.dtype)


def _solver(band: Band, rates: Iterable[Lanes], timed: Flags, s: Value) -> Solver:
    """For a level at which the band's entries have these rates."""
    moves = dict(zip(band.entries, rates, strict=True))
    local = Sparse({(entry.slot, entry.target): rate for entry, rate in moves.items() if entry.drop == 0})
    leaving = [(entry.slot, rate) for entry, rate in moves.items() if entry.drop != 0]
    discounts = [(slot, s) for slot in sorted({entry.slot for entry in moves}) if timed[slot]]
    times = invert(local, SparseVector(collect(leaving + discounts))).T

    def solve(known: Known) -> Mapping[int, Value]:
        onward = [(slot, rate * known[drop, to]) for (slot, drop, to), rate in moves.items() if (drop, to) in known]
        return (SparseVector(collect(onward)) @ times).entries

    return solve


def _recalled(*bands: Band) -> list[tuple[int, int]]:
    """What must be `Known` of the lower levels, for the moves of these bands."""
    falls = (entry for band in bands for entry in band.entries if entry.drop > 0)
    return sorted({(drop, entry.target) for entry in falls for drop in range(1, entry.drop + 1)})


class _Sums(NamedTuple):
    """Over the arrivals so far, of x: in slots in which the time runs, and in the others."""

    delayed: Value
    prompt: Value


class _Climb(NamedTuple):
    """Where the pass stands between two levels."""

    known: Known
    sums: _Sums


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Rates:
    """Of the entries of each band, by level, in a unit of time that makes their sum 1. Then no square overflows."""

    levels: TaggedLevels = field(metadata={"static": True})
    unit_of_time: Lanes
    bottom: Series
    listed: Series
    repeating: Series

    @classmethod
    def of(cls, levels: TaggedLevels, chain: MarkovChain) -> "_Rates":
        rates = SparseLevels(chain).rates_of(levels.census.written)
        bands = [_rates_of(band, rates) for band in (levels.bottom, levels.listed, levels.repeating)]
        whole = xp.sum(stop_gradient(xp.concatenate([x.reshape(-1, len(chain.lanes)) for x in bands])), axis=0)
        unit = 1 / xp.where(whole > 0, whole, 1)
        return cls(levels, unit, *(x * unit for x in bands))


def _zero(s: Value) -> Value:
    """In the form that a loop carries."""
    return jax.tree.map(xp.zeros_like, s)


def _ascended(rates: _Rates, source: Source, s: Value, unit: Lanes, depth: Array) -> tuple[_Sums, Inflow]:
    """The pass, to a `depth` of the queue. Its sums are in the inflow's last unit, which is at least this one."""
    base, rises, s = source.chain.structure.base, source.arrivals.rises, s * rates.unit_of_time
    count = depth + len(rises)  # of the levels at which somebody may arrive

    def window(number: Array | int, state: tuple[_Climb, Inflow]) -> tuple[_Climb, Inflow]:
        (known, sums), before = state
        inflow = source.extended(before, number)
        sums = jax.tree.map(lambda x: x * scale_of(inflow.unit - before.unit), sums)
        low = xp.asarray(base + rises.start + number * WINDOW)
        high = low + xp.minimum(WINDOW, count - number * WINDOW)
        climbed = _climbed if is_direct() else _climbed_kernel
        return climbed(rates, s, _Climb(known, sums), inflow.rising[:WINDOW], low, high), inflow

    known = dict.fromkeys(_recalled(rates.levels.listed, rates.levels.repeating), _zero(s))
    start = _Climb(known, _Sums(_zero(s), _zero(s))), source.nothing(unit)
    (_, sums), inflow = repeat(window, start, (count - 1) // WINDOW + 1)
    return _Steps(rates, s).with_bottom(sums, inflow.bottom), inflow


def _climbed(rates: _Rates, s: Value, climb: _Climb, flows: Series, low: Array, high: Array) -> _Climb:
    """Through the levels from `low` up to `high`, with the `flows` into each."""
    return _Steps(rates, s).through(climb, flows, low, high)


_climbed_kernel = as_one_kernel(_climbed, large=True)


class _Steps:
    """From level to level, at one s."""

    def __init__(self, rates: _Rates, s: Value) -> None:
        self._rates, self._levels, self._s = rates, rates.levels, s
        solve = _solver(self._levels.bottom, rates.bottom[0], self._levels.timed, s)
        self._at_bottom = {ENDS: 1.0, **solve({(BOTTOM, ENDS): 1.0})}

    def with_bottom(self, sums: _Sums, flows: Series) -> _Sums:
        return self._added(sums, flows, self._at_bottom)

    def through(self, climb: _Climb, flows: Series, low: Array, high: Array) -> _Climb:
        levels, repeats = self._levels, 1 + len(self._rates.listed)

        def through_band(climb: _Climb, solver_at: Callable[[Array], Solver], first: Array, end: Array) -> _Climb:
            def step(k: Array | int, climb: _Climb) -> _Climb:
                return self._step(climb, solver_at(first + k), flows[first + k - low])

            return repeat(step, climb, end - first)

        if levels.listed.entries:
            climb = through_band(climb, self._listed, xp.maximum(low, 1), xp.minimum(high, repeats))
        if levels.repeating.entries:
            flat = None if levels.linear.any() else self._repeating(0)
            needed = _Climb({key: climb.known[key] for key in _recalled(levels.repeating)}, climb.sums)
            known, sums = through_band(
                needed, lambda level: flat or self._repeating(level - repeats), xp.maximum(low, repeats), high
            )
            climb = _Climb(climb.known | known, sums)
        return climb

    def _listed(self, level: Array) -> Solver:
        return _solver(self._levels.listed, self._rates.listed[level - 1], self._levels.timed, self._s)

    def _repeating(self, height: Array | int) -> Solver:
        """For the level so far above the first that repeats."""
        entries = zip(*self._rates.repeating, self._levels.linear, strict=True)
        rates = [first + height * (second - first) if linear else first for first, second, linear in entries]
        return _solver(self._levels.repeating, rates, self._levels.timed, self._s)

    def _step(self, climb: _Climb, solve: Solver, flows: Series) -> _Climb:
        below = climb.known
        x = solve({(BOTTOM, slot): value for slot, value in self._at_bottom.items()} | below)
        known = {(drop, i): below[drop - 1, i] if drop > 1 else _zero(self._s) + x.get(i, 0.0) for drop, i in below}
        return _Climb(known, self._added(climb.sums, flows, x))

    def _added(self, sums: _Sums, flows: Series, x: Mapping[int, Value]) -> _Sums:
        """With the arrivals at one level."""
        delayed, prompt = sums
        for place, slot in enumerate(self._levels.arrivals.slots.tolist()):
            if slot in x and slot != ENDS and self._levels.timed[slot]:
                delayed = delayed + flows[place] * x[slot]
            elif slot in x:
                prompt = prompt + flows[place] * x[slot]
        return _Sums(delayed, prompt)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LevelTime(Recalling):
    """The law. Its `delayed` sum is expanded about s = 0, and `whole` has those whose time is 0 too."""

    rates: _Rates
    source: Source
    unit: Lanes
    delayed: Taylor
    whole: Lanes
    first_density: Lanes
    rounding: Lanes

    @classmethod
    def of(cls, levels: TaggedLevels, chain: MarkovChain, top: Lanes) -> "LevelTime":
        """In a queue whose levels end at each lane's `top`."""
        rates, source, lanes = _Rates.of(levels, chain), Source.of(levels.arrivals, chain, top), chain.lanes
        # So far above every rate, s times the transform is the density just after 0.
        far = (1 + top) / (rates.unit_of_time * epsilon(lanes) ** 1.5)
        s = xp.stack([lanes, far])
        expanded = Taylor(s, xp.ones_like(s), xp.zeros_like(s))
        (delayed, prompt), inflow = _ascended(rates, source, expanded, lanes, source.depth())
        at_zero, at_far = Taylor(*(term[0] for term in delayed.terms)), delayed[0][1]
        whole = at_zero[0] + prompt[0][0]
        rounding = epsilon(lanes) * ROUNDINGS * (16 + chain.structure.size + 2 * inflow.mean_level())
        return cls(rates, source, inflow.unit, at_zero, whole, far * at_far / whole, rounding)

    def positive(self) -> Lanes:
        return self.delayed[0] / self.whole

    def moments(self) -> tuple[Lanes, Lanes]:
        mean = -self.delayed[1] / self.whole
        return mean, 2 * self.delayed[2] / self.whole - mean**2

    def onset(self) -> Lanes:
        return self.first_density

    def error(self) -> Real:
        return self.rounding + 0 * self.moments()[1]

    def transform(self, s: Nodes) -> Nodes:
        asked = ~xp.isnan(s).reshape(-1, s.shape[-1]).all(axis=0)  # a deep lane that is finished holds up no other
        (delayed, _), _ = _ascended(
            self.rates, self.source, ComplexPair(s.real, s.imag), self.unit, self.source.depth(asked)
        )
        return delayed.real / self.delayed[0] + 1j * (delayed.imag / self.delayed[0])
