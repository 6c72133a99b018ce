"""The law of a finite chain at later times, p e^(Qt), from a plain table of its moves; and the transpose of that.

Uniformization serves while Λt is modest: it takes all the lanes at once, and a small probability keeps its digits.
Beyond that, each point takes Padé steps. In discrete time the law is p (I + Q)ᵗ, step by step or by repeated squaring.
It is for the direct engine, which may hand the steps of uniformization to a compiled kernel.

C. Moler and C. Van Loan, "Nineteen dubious ways to compute the exponential of a matrix, twenty-five years later",
SIAM Review 45 (2003), 3–49.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from qjax.backend import dual
from qjax.backend.arrays import at_least_zero, contiguous, scattered, xp
from qjax.backend.engines import Engine, by_engine, paced
from qjax.backend.platforms import keeping_to_the_cpu
from qjax.backend.shapes import Floats, Series
from qjax.backend.tiles import distinct, in_groups
from qjax.markov.finite.graph import Graph
from qjax.markov.finite.pade_steps import PadeSteps, Run, backwards
from qjax.markov.finite.resolvent import solve_cost
from qjax.markov.finite.uniformization import AT_ONCE, log_factorials, poisson_weights, step_shares, stepper, steps_for
from qjax.markov.finite.uniformized_tiles import COMPILE_SECONDS, NARROW, Layout, mixed_in_tiles

STEP_COST = 1500  # what a product with P costs besides its moves, in moves; that is about 3 µs
RUN_COST = 150  # of Padé steps, for each unit of a graph's `solve_cost`, in moves
RUNS_A_TIME = 6  # that a law which moves far may need, if a run is costly
BLOCK = 32  # steps whose laws are weighted by one product
MOST_WORK = 2**34  # in discrete time: steps times their cost, which is about half a minute
LARGEST_SQUARED = 3072  # states; a product of two such matrices takes a second or two
_EPSILON = float(np.finfo(float).eps)

Laws = Float[Array, "times states lanes"]
_matmul = dual.bilinear(np.matmul)


class Aim(NamedTuple):
    """How well, and with how much patience.

    Attributes:
        error: what each run of steps may add, in the sense of `Propagated`.
        events: up to this Λt, uniformization is used even if it is slower.
        abandon: given plain laws by state and lane, whether there is no use in going on. The later laws are then wrong.
        engine: of uniformization without slopes. Inside a call back from compiled code it must be direct.
    """

    error: float = 1e-13
    events: float = 2000
    abandon: Callable[[Floats], bool] = lambda _: False
    engine: Engine = "direct"


class Propagated(NamedTuple):
    """The laws, and in each lane an estimate of Σ weights |error| / Σ weights law. It is infinite if it gave up.

    A lane that took Padé steps has its `runs` of them up to each time, and any other has None.
    """

    laws: Laws
    error: Floats
    runs: NDArray[np.object_] = np.array([None])


class _Carried(NamedTuple):
    rates: Series
    start: Series
    weights: Floats


def propagated(
    graph: Graph, rates: Series, start: Series, times: Series, weights: Floats, aim: Aim, *, discrete: bool = False
) -> Propagated:
    """From the law `start`, by state and lane, with the `rates` of the graph's own moves.

    The `times` ascend from 0 or later. The lanes share their values, though not their slopes. `weights` say, by state
    and lane, how much an error matters.
    """
    lanes, at = _Carried(rates, start, weights), dual.plain(times)[:, 0]
    if discrete:
        return _in_slots(graph, lanes, at)
    if not at[-1] or not len(graph.source):
        found = Propagated(xp.stack([start] * len(at)), np.zeros(start.shape[1]))
    else:
        cost = solve_cost(graph.reversed)
        runs = len(at) * (RUNS_A_TIME if cost > graph.size else 1)
        patience = runs * RUN_COST * cost / (STEP_COST + graph.size + len(graph.source))
        slow = graph.leaving(dual.plain(rates)).max(axis=0) * at[-1] > max(patience, aim.events)
        method = functools.partial(_by_method, graph, at, aim)
        found = in_groups(method, slow * (1 + distinct(rates, start)), lanes)
    return found._replace(laws=_with_slopes_in_time(graph, rates, found.laws, times))


def pulled_back(
    graph: Graph, rates: Series, weights: Laws, times: Floats, runs: Sequence[list[Run]] | None, *, discrete: bool
) -> Series:
    """The transpose of `propagated` in one lane, which took these `runs`: Σ e^(Qt) w, for `weights` w at each time."""
    if not times[-1] or not len(graph.source):
        return weights.sum(axis=0)
    if discrete:
        return _back_in_slots(graph, rates, weights, times)
    if runs is None:
        return _back_uniformized(graph, rates, weights, times)
    v = xp.zeros(weights.shape[1:])
    for weight, some in zip(weights[::-1], runs[::-1], strict=True):
        v = backwards(graph, rates, some, v + weight)
    return v


def _by_method(graph: Graph, times: Floats, aim: Aim, point: float, lanes: _Carried) -> Propagated:
    if not point:
        return _uniformized(graph, lanes, times, aim)
    steps, laws = PadeSteps(graph, lanes.rates, lanes.start, lanes.weights[:, 0], aim.error), []
    runs = np.empty(1, object)
    runs[0] = []
    for before, time in zip([0.0, *times], times, strict=False):
        runs[0].append(steps.advance(time - before, aim.abandon))
        laws.append(steps.law)
    return Propagated(xp.stack(laws), np.full(lanes.start.shape[1], steps.error), runs)


def _jumps(graph: Graph, rates: Series, times: Floats) -> tuple[Series, Series, Floats]:
    """The probabilities of P's moves and of its diagonal; and by lane and time, the mean number of steps."""
    leaving = graph.leaving(rates)
    rate = np.maximum(dual.plain(leaving).max(axis=0), 1 / times[-1])
    return rates / rate, 1 - leaving / rate, np.maximum(rate[:, None] * times, AT_ONCE)


def _uniformized(graph: Graph, lanes: _Carried, times: Floats, aim: Aim) -> Propagated:
    moving, staying, means = _jumps(graph, lanes.rates, times)
    given = graph, moving, staying, lanes.start, means
    directly = functools.partial(_mixed, *given, aim.abandon)
    plain = aim.engine != "direct" and not dual.outermost(lanes)
    layout = Layout.of(graph, *means.shape) if plain else None
    if layout is None or (aim.engine == "auto" and layout.lanes == NARROW):
        total = directly()
    else:
        compiled = functools.partial(mixed_in_tiles, layout, *given)
        with keeping_to_the_cpu():
            total = by_engine(aim.engine, [layout], lambda _: COMPILE_SECONDS, direct=directly, compiled=compiled)
    laws = xp.moveaxis(total / xp.sum(total, axis=-1)[..., None], 0, -1)
    return Propagated(laws, _rounding(steps_for(means[:, -1])))


def _mixed(
    graph: Graph, moving: Series, staying: Series, start: Series, means: Floats, abandon: Callable[[Floats], bool]
) -> Series:
    """Σₖ Poisson(k; mean) start Pᵏ, by lane, time and state."""
    step, counts = stepper(graph.reversed, moving, staying), steps_for(means[:, -1])
    law, total = contiguous(xp.swapaxes(start, 0, 1)), xp.zeros(())
    for first in paced(range(0, int(counts.max()), BLOCK)):
        block = []
        for _ in range(BLOCK):
            block.append(law)
            law = step(law)
        k, logs = np.arange(first, first + BLOCK), log_factorials(first, first + BLOCK)
        shares = step_shares(means[..., None], counts[:, None, None], k, logs)
        if shares.any():
            total = total + _matmul(shares, xp.stack(block, axis=1))
        if first + BLOCK < means[:, -1].min() and abandon(dual.plain(law).T):
            return xp.stack([law] * means.shape[1], axis=1)
    return total


def _back_uniformized(graph: Graph, rates: Series, weights: Laws, times: Floats) -> Series:
    """By Horner's rule."""
    moving, staying, means = _jumps(graph, rates, times)
    step, v = stepper(graph, moving, staying), xp.zeros((1, graph.size))
    for first in range(0, int(steps_for(means[0, -1])), BLOCK)[::-1]:
        for term in (poisson_weights(means[0], first, first + BLOCK).T @ weights[..., 0])[::-1]:
            v = step(v) + term
    return v.T


def _rounding(steps: Floats) -> Floats:
    """That of the diagonal of P is the same at every step, but most of it is lost again in normalising."""
    return _EPSILON * (4 + steps / 8)


def _with_slopes_in_time(graph: Graph, rates: Series, laws: Laws, times: Series) -> Laws:
    """By Taylor's series, which ends, since the changes of the times have no value."""
    if not (order := dual.depth(times)):
        return laws
    rows = []
    for law, change in zip(laws, times - dual.plain(times), strict=True):
        terms = [law]
        for k in range(1, order + 1):
            terms.append(graph.net_inflow(terms[-1], rates) * change / k)
        rows.append(sum(terms[1:], law))
    return xp.stack(rows)


def _in_slots(graph: Graph, lanes: _Carried, times: Floats) -> Propagated:
    (size, count), last = lanes.start.shape, times[-1]
    staying = at_least_zero(1 - graph.leaving(lanes.rates))
    if _squaring_pays(graph, last):

        def one(_: float, lane: tuple[Series, Series, Series]) -> Laws:
            return _by_squaring(graph, *lane[:2], xp.stack([lane[2]] * len(times)), times)

        laws = in_groups(one, np.arange(count) // max(2**18 // size**2, 1), (lanes.rates, staying, lanes.start))
        return Propagated(laws, np.full(count, _rounding(size * np.log2(last + 2))))
    if _stepping_cost(graph, last) > MOST_WORK:
        return Propagated(xp.stack([lanes.start] * len(times)), np.full(count, np.inf))
    step, law, rows = stepper(graph.reversed, lanes.rates, staying), contiguous(xp.swapaxes(lanes.start, 0, 1)), []
    for gap in np.diff(times, prepend=0):
        for _ in range(int(gap)):
            law = step(law)
        rows.append(law / xp.sum(law, axis=1)[:, None])
    return Propagated(xp.swapaxes(xp.stack(rows), 1, 2), np.full(count, _rounding(last)))


def _back_in_slots(graph: Graph, rates: Series, weights: Laws, times: Floats) -> Series:
    staying = at_least_zero(1 - graph.leaving(rates))
    if _squaring_pays(graph, times[-1]):
        return _by_squaring(graph, rates, staying, weights, times, transposed=True).sum(axis=0)
    step, v = stepper(graph, rates, staying), xp.zeros((1, graph.size))
    for weight, gap in zip(weights[::-1], np.diff(times, prepend=0)[::-1], strict=True):
        v = v + weight.T
        for _ in range(int(gap)):
            v = step(v)
    return v.T


def _stepping_cost(graph: Graph, slots: float) -> float:
    return slots * (STEP_COST + graph.size + len(graph.source))


def _squaring_pays(graph: Graph, slots: float) -> bool:
    return graph.size <= LARGEST_SQUARED and graph.size**3 * np.log2(slots + 2) / 16 < _stepping_cost(graph, slots)


def _by_squaring(
    graph: Graph, moving: Series, staying: Series, rows: Laws, times: Floats, *, transposed: bool = False
) -> Laws:
    """Each time's row times its power of P.

    Each power is scaled to rows that add up to 1, or its rounding would double with each product.
    """
    states, shape = np.arange(graph.size), (graph.size, graph.size, rows.shape[-1])
    power = scattered([moving, staying], [(graph.source, graph.target), (states, states)], shape)
    power, laws = contiguous(xp.moveaxis(power, -1, 0)), xp.moveaxis(rows, -1, 0)
    while times.any():
        times, odd = np.divmod(times, 2)
        laws = xp.where(odd[:, None] == 1, _matmul(laws, xp.swapaxes(power, 1, 2) if transposed else power), laws)
        power = _matmul(power, power)
        power = xp.where(
            dual.magnitude(power) < 1e-150, 0.0, power / xp.sum(power, axis=-1)[..., None]
        )  # or it is slow
    return xp.moveaxis(laws, 0, -1)
