"""The stationary vector of a small chain, by the eliminations of `numerics.gth`."""

from collections.abc import Iterable

import numpy as np
from jax import Array

from qjax.backend.arrays import epsilon, precision, stop_gradient, xp
from qjax.backend.derivatives import unless_differentiated
from qjax.backend.loops import if_any, select
from qjax.backend.shapes import Lanes, Mask, Series, Squares
from qjax.numerics.dense import Dense, DenseVector, lifted
from qjax.numerics.gth import Pivot, dense_inverse, factorise, invert
from qjax.numerics.matrices import Matrix, Vector, collect, total
from qjax.numerics.sparse import Entries, Sparse, SparseVector


def stationary_weights(rates: Matrix, states: Iterable[int], lanes: Lanes) -> Vector:
    """A multiple of the stationary distribution of the chain with these off-diagonal `rates`.

    Wherever it matters, the weights are the mean times spent in each state between two visits to the likeliest one.
    Then values and derivatives stay right where a rate of 0 makes other states transient. Two closed classes give NaN.
    """
    if isinstance(rates, Dense):
        return _dense_stationary(rates, sorted(states))
    assert isinstance(rates, Sparse)
    return _sparse_stationary(rates, sorted(states), lanes)


def _sparse_stationary(rates: Sparse, states: list[int], lanes: Lanes) -> SparseVector:
    if len(states) == 1:
        return SparseVector({states[0]: xp.ones_like(lanes)})
    rates = Sparse({(i, j): x for (i, j), x in rates.entries.items() if i != j and i in states and j in states})
    return unless_differentiated(
        lambda given: _from_the_last(*given, states),
        lambda given: _from_the_likeliest(*given, states),
        (rates, stop_gradient(lanes)),
    )


def _from_the_last(rates: Sparse, lanes: Lanes, states: list[int]) -> SparseVector:
    """Plain GTH, in a third of the work. It is as accurate, unless the last state left has next to no weight."""

    def pivot_of(k: int, into: Entries, out_of: Entries) -> Pivot:
        return Pivot(k, into, out_of, 1 / total(out_of.values()) if out_of else np.inf)

    *others, last = factorise(rates, states, pivot_of).pivots
    if not all(pivot.out_of for pivot in others):
        return _from_the_likeliest(rates, lanes, states)
    weights = {last.state: xp.ones_like(lanes)}
    for pivot in reversed(others):
        weights[pivot.state] = total(weights[i] * rate for i, rate in pivot.into.items()) * pivot.inverse
    found = SparseVector(weights)
    failed = ~(found.sum() < 1 / epsilon(lanes)) & ~xp.isnan(lanes)
    return if_any(failed, lambda: select(failed, _from_the_likeliest(rates, lanes, states), found), found)


def _from_the_likeliest(rates: Sparse, lanes: Lanes, states: list[int]) -> SparseVector:
    one = xp.ones_like(lanes)
    anchor = _likeliest_state(stop_gradient(rates), states)
    onward = Sparse({(i, j): xp.where(anchor[j], 0, rate) for (i, j), rate in rates.entries.items()})
    back = collect((i, xp.where(anchor[j], rate, 0)) for (i, j), rate in rates.entries.items())
    # The anchor's own time is a free scale. It is set to 1, which also covers an absorbing anchor.
    inverse = invert(
        Sparse({(i, j): xp.where(anchor[i], 0, rate) for (i, j), rate in onward.entries.items()}),
        SparseVector({i: xp.where(anchor[i], one, back.get(i, 0.0)) for i in states}),
    )
    start = SparseVector({i: xp.where(anchor[i], one, 0) for i in states})
    return (start + start @ onward) @ inverse


def _likeliest_state(rates: Sparse, states: list[int]) -> dict[int, Mask]:
    """A mask for each state, true in the lanes where it is the mode of the stationary distribution."""
    leaving = {}

    def pivot_of(k: int, into: Entries, out_of: Entries) -> Pivot:
        leaving[k] = total(out_of.values())
        return Pivot(k, into, out_of, 1 / xp.where(leaving[k] > 0, leaving[k], 1))

    # A zero pivot closes the recurrent class: the states eliminated after it have no weight.
    weights: Entries = {}
    for pivot in reversed(factorise(rates, states, pivot_of).pivots):
        closed = leaving[pivot.state] == 0
        inflow = total(weights[i] * rate for i, rate in pivot.into.items())
        weights = {i: xp.where(closed, 0, weight) for i, weight in weights.items()}
        weights[pivot.state] = xp.where(closed, 1, inflow * pivot.inverse)

    best = weights[states[0]]
    mode = xp.full_like(best, states[0])
    for state in states[1:]:
        mode, best = xp.where(weights[state] > best, state, mode), xp.maximum(weights[state], best)
    return {state: mode == state for state in states}


def _dense_stationary(rates: Dense, states: list[int]) -> DenseVector:
    size, like = len(rates.array), stop_gradient(rates.array[0])
    if len(states) == 1:
        return DenseVector(xp.zeros_like(like)).plus_at(states[0], xp.ones_like(like[0]))
    inner = rates.part(states, states).off_diagonal().array
    weights = unless_differentiated(_dense_from_the_first, _dense_from_the_likeliest, inner)
    if len(states) == size:
        return DenseVector(weights)
    places = np.full(size, len(states))  # the others read a row of zeros
    places[states] = range(len(states))
    return DenseVector(xp.concatenate([weights, xp.zeros_like(weights[:1])])[places])


def _dense_from_the_first(rates: Squares) -> Series:
    """Half the work. It is as accurate, unless the first state has next to no weight."""
    found = _between_visits(rates, xp.zeros(rates.shape[2:], int))
    failed = ~(xp.sum(found, axis=0) < 1 / epsilon(found)) & ~xp.isnan(rates[0, 1])
    return if_any(failed, lambda: xp.where(failed, _dense_from_the_likeliest(rates), found), found)


def _dense_from_the_likeliest(rates: Squares) -> Series:
    """A chain that is almost never stopped shows the likeliest state."""
    frozen = stop_gradient(rates)
    fastest = xp.max(frozen, axis=(0, 1))
    stopping = xp.ones_like(frozen[0]) * (precision(frozen).tiny ** 0.4 * xp.where(fastest > 0, fastest, 1))
    return _between_visits(rates, xp.argmax(dense_inverse(frozen, stopping)[0], axis=0))


def _between_visits(rates: Squares, state: Array) -> Series:
    """The mean time in each state between two visits to a given one, in units of a stay there."""
    anchor = lifted(xp.arange(len(rates)), rates[0]) == state
    onward = xp.where(anchor[None], 0, rates)
    exits = xp.where(anchor, 1, xp.sum(xp.where(anchor[None], rates, 0), axis=1))
    start = DenseVector(anchor + xp.sum(xp.where(anchor[:, None], onward, 0), axis=0))
    return (start @ Dense(dense_inverse(xp.where(anchor[:, None], 0, onward), exits))).array
