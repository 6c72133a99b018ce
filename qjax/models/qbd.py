"""A quasi-birth-death process, given by the blocks of its generator."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.chains.chain import SolvedChain
from qjax.chains.drift import drift_ratio, rounded_to_one
from qjax.chains.repeating import RepeatingTail
from qjax.chains.returns import by_reduction
from qjax.chains.rewards import DOUBT, ROUNDINGS, SIZE, SQUARE, TIME, SteadyState
from qjax.chains.rows import Blocks
from qjax.core.kinds import Kind, as_numbers, frozen, is_traced
from qjax.core.lanes import prepared
from qjax.core.measures import COMMON_MEASURES, Estimate, Measures, with_customer_measures
from qjax.core.model import checked_size, solve_tile, tolerance
from qjax.core.names import ArgumentError
from qjax.core.record import about
from qjax.core.solution import Solution
from qjax.numerics.dense import Dense
from qjax.numerics.elimination import stationary_weights
from qjax.numerics.loops import epsilon
from qjax.numerics.matrix import WHOLE
from qjax.numerics.tiles import map_lanes, on_every_core

MAX_PHASES = 2048
MATRICES = "R", "G", "pi0"


@dataclass(frozen=True)
class _Square(Kind):
    shared: ClassVar[bool] = True

    def __str__(self) -> str:
        return f"a square matrix of rates, with at most {MAX_PHASES:,} rows"

    def convert(self, name: str, value: Any) -> Any:
        array = as_numbers(value.toarray() if hasattr(value, "toarray") else value)
        array = array.reshape(1, 1) if array is not None and not array.ndim else array
        if array is None or array.ndim < 2 or not 1 <= array.shape[-1] == array.shape[-2] <= MAX_PHASES:
            raise ArgumentError(self._refusal(name, value))
        return frozen(array)


Block = Annotated[Any, _Square()]


@jax.tree_util.register_pytree_with_keys_class
class MatrixSolution(Solution):
    """A solution that also has the matrices `R` and `G`, and `pi0`, the probabilities of level 0."""

    __slots__ = ()

    @property
    def measures(self) -> dict[str, Any]:
        return {name: value for name, value in self._measures.items() if name not in MATRICES}


class QBD(SolvedChain):
    """A quasi-birth-death process in continuous time, from the blocks of its generator. N is the level.

    For the measures that speak of customers, a move down is a service by one server.
    """

    down: Block = about("A₋₁", "rates to the level below")
    local: Block = about("A₀", "rates within a level above 0, with the diagonal that makes each row add up to 0")
    up: Block = about("A₁", "rates to the level above")
    local0: Block = about("B₀", "rates within level 0, with its diagonal")

    methods = ("qbd",)
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES

    @property
    def phases(self) -> range:  # type: ignore[override]
        return range(self.up.shape[0])

    def transitions(self, n: Any, i: int) -> Iterator[tuple[Any, ...]]:
        for j in self.phases:
            yield n + 1, j, self.up[i, j]
            if j != i:
                yield n, j, (self.local if n else self.local0)[i, j]
            if n:
                yield n - 1, j, self.down[i, j], "served"

    def solve(self, method: str | None = None, tol: float | None = None) -> Solution:
        """The steady state, with `R`, `G` and `pi0`. Axes before a block's last two are points, and broadcast."""
        self.choose_method(method)
        queue, tol = prepared(self), tolerance(tol)
        shape = np.broadcast_shapes(*(block.shape for block in jax.tree.leaves(queue)))
        if is_traced((queue, tol)) or len(shape) == 2:
            return _solve(queue, tol)
        return on_every_core(lambda part: _solve(part, tol), jax.tree.map(lambda x: np.broadcast_to(x, shape), queue))

    def pmf(self, size: int, tol: float | None = None) -> Array:
        size, solution = checked_size(size), self.solve(tol=tol)
        return _levels(solution.pi0, solution.R, size)

    def _check(self) -> None:
        blocks = {name: getattr(self, name) for name in self.parameters}
        try:
            if len({block.shape[-1] for block in blocks.values()}) > 1:
                raise ValueError
            shape = np.broadcast_shapes(*(block.shape for block in blocks.values()))
        except ValueError:
            listed = ", ".join(f"{name} {block.shape}" for name, block in blocks.items())
            raise ValueError(f"the blocks must have one size, and broadcast together: {listed}") from None
        if len(shape) == 2 and not is_traced(self):
            for complaint, faults in _faults(np, *map(np.asarray, blocks.values())).items():
                if faults.any():
                    raise ValueError(complaint.format(np.argwhere(faults)[0].tolist()))

    def _in_range(self) -> Array:
        def valid(one: QBD, _: Array) -> Array:
            faults = _faults(jnp, one.down, one.local, one.up, one.local0)
            return ~jnp.stack([fault.any() for fault in faults.values()]).any()

        return jax.vmap(valid, in_axes=-1)(self, self._lanes())

    def _blocks(self) -> Blocks:
        return Blocks(Dense(self.down), Dense(self.local).off_diagonal(), Dense(self.up))

    def _load(self) -> Array:
        ratios = map_lanes(lambda one, lane: drift_ratio(one._blocks(), one.phases, lane), self, self._lanes())
        return rounded_to_one(ratios)

    def _by_qbd(self) -> Estimate:
        return map_lanes(QBD._solve_one, self, self._lanes())

    def _solve_one(self, lane: Array) -> Estimate:
        blocks, eps = self._blocks(), epsilon(lane)
        # At level 1 + j the rewards are polynomials in j. The last column counts the moves down.
        terms = np.zeros((3, len(self.up), DOUBT + 2), lane.dtype)
        for column, coefficients in {TIME: [1, 0, 0], SIZE: [1, 1, 0], SQUARE: [1, 3, 2]}.items():
            terms[:, :, column] = np.array(coefficients)[:, None]
        a, b, c = map(Dense, jnp.asarray(terms))
        tail = RepeatingTail(blocks, [a.with_columns({DOUBT + 1: blocks.down.row_sums()}), b, c], by_reduction)
        falls = tail.stay @ blocks.down
        bottom = stationary_weights(Dense(self.local0) + blocks.up @ falls, self.phases, lane)
        sums, empty = (bottom @ blocks.up @ tail.deferred())[WHOLE], bottom[WHOLE].sum()
        scale = 1 / (empty + sums[TIME])
        mean, busy = sums[SIZE] * scale, sums[TIME] * scale
        size = {"mean_in_system": mean, "var_in_system": sums[SQUARE] * scale - mean**2, "prob_empty": empty * scale}
        measures = _with_one_server(size, busy, sums[DOUBT + 1] * scale)
        matrices = {"R": (blocks.up @ tail.stay).array, "G": falls.array, "pi0": bottom[WHOLE] * scale}
        doubt = lax.stop_gradient(jnp.where(sums[DOUBT] == 0, 0, sums[DOUBT] / sums[SIZE]))
        return Estimate(measures | matrices, doubt + (8 * ROUNDINGS + len(self.up) // 2) * eps)

    def _measure(self, state: SteadyState) -> Measures:
        return _with_one_server(state.size, 1 - state.size["prob_empty"], state.flow["served"])


def _with_one_server(size: Measures, busy: Array, served: Array) -> Measures:
    return with_customer_measures(
        **size, prob_busy=busy, mean_in_queue=size["mean_in_system"] - busy, throughput=served
    )


def _faults(xp: Any, down: Any, local: Any, up: Any, local0: Any) -> dict[str, Any]:
    """For each complaint, where it applies. `xp` is NumPy or its JAX twin."""
    diagonal, slack = xp.eye(len(up), dtype=bool), 1e-9 if up.dtype == np.float64 else 1e-5
    faults = {}
    for name, block in {"down": down, "local": local, "up": up, "local0": local0}.items():
        faults[f"{name}{{}} is not a finite number"] = ~xp.isfinite(block)
        faults[f"{name}{{}} is a negative rate"] = (block < 0) & (~diagonal | (name in ("down", "up")))
    for name, blocks in {"down + local + up": (down, local, up), "local0 + up": (local0, up)}.items():
        advice = "for blocks in discrete time, subtract the identity from local and local0"
        complaint = f"row {{}} of {name} does not add up to 0; {advice}"
        faults[complaint] = abs(xp.hstack(blocks).sum(axis=1)) > slack * abs(xp.hstack(blocks)).sum(axis=1)
    return faults


@jax.jit
def _solve(queue: QBD, tol: Array) -> MatrixSolution:
    *points, size, _ = jnp.broadcast_shapes(*(block.shape for block in jax.tree.leaves(queue)))
    tile = jax.tree.map(
        lambda x: jnp.moveaxis(jnp.broadcast_to(x, (*points, size, size)).reshape(-1, size, size), 0, -1), queue
    )
    solution = solve_tile(tile, tol, "qbd", [*queue.measures, *MATRICES])
    solution = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0).reshape((*points, *x.shape[:-1])), solution)
    return MatrixSolution(solution.measures, solution.status, solution.error, solution.method)


@jax.jit(static_argnames="size")
def _levels(bottom: Array, rate: Array, size: int) -> Array:
    def climb(level: Array, _: None) -> tuple[Array, Array]:
        return jnp.einsum("...i,...ij->...j", level, rate, precision="highest"), level.sum(axis=-1)

    return jnp.moveaxis(lax.scan(climb, bottom, length=size)[1], 0, -1)
