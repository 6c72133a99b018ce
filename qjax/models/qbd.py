"""A quasi-birth-death process, given by the blocks of its generator."""

from typing import ClassVar, cast

from qjax.analysis.built_in import SolvedChain, own_methods, shortcut
from qjax.backend.arrays import stop_gradient, xp
from qjax.backend.loops import every, scan
from qjax.backend.shapes import Lanes, Mask, Scalar, Series
from qjax.backend.tiles import map_lanes
from qjax.core.generator_blocks import Block, check_blocks, faults
from qjax.core.lanes import lane_marks
from qjax.core.measures import COMMON_MEASURES, Estimate, Measures, with_customer_measures
from qjax.core.record import about
from qjax.markov.qbd.blocks import Blocks, relative_error
from qjax.markov.qbd.drift import drift_ratio, rounded_to_one
from qjax.markov.qbd.stationary_levels import stationary_levels
from qjax.numerics.dense import Dense, DenseVector
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.declaration import Moves, N
from qjax.rules.chain.discipline import Pool


class QBD(SolvedChain):
    """A quasi-birth-death process in continuous time, from the blocks of its generator. N is the level.

    For the measures that speak of customers, a move down is a service by one server.
    Axes before a block's last two are points, and broadcast. The solution also has `R`, `G` and `pi0`.

    Args:
        down: the rates to the level below, from every level above 0.
        local: those within a level above 0, with the diagonal that makes the rows of the three add up to 0.
        up: those to the level above.
        local0: those within level 0, with its diagonal.

    >>> import qjax
    >>> queue = qjax.models.QBD(down=[[2]], local=[[-3]], up=[[1]], local0=[[-1]])
    >>> round(float(queue.solve().mean_in_system), 6)
    1.0
    """

    down: Block = about("A₋₁", "rates to the level below")
    local: Block = about("A₀", "rates within a level above 0, with the diagonal that makes each row add up to 0")
    up: Block = about("A₁", "rates to the level above")
    local0: Block = about("B₀", "rates within level 0, with its diagonal")

    leavers: ClassVar[dict[str, Pool]] = {"served": "in_service"}
    _compiles_in = 1.5
    methods = own_methods("qbd")
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES
    _matrices = shortcut(("R", "G", "pi0"))

    @property
    def phases(self) -> range:  # type: ignore[override]
        return range(self.up.shape[-2])  # an axis of the matrix, be the points before it or the lanes after

    def transitions(self, n: N, i: int) -> Moves:
        for j in self.phases:
            yield n + 1, j, self.up[i, j]
            if j != i:
                yield n, j, (self.local if n else self.local0)[i, j]
            if n:
                yield n - 1, j, self.down[i, j], "served"

    def in_service(self, n: N, i: int) -> N:
        return min(n, 1)

    def _check(self) -> None:
        check_blocks({name: getattr(self, name) for name in self.parameters})

    def _in_range(self) -> Mask:
        found = faults(*stop_gradient((self.down, self.local, self.up, self.local0)))
        sound = (~fault.reshape(-1, fault.shape[-1]).any(axis=0) for fault in found.values())
        return every([*sound, self._rates_are_allowed()])

    def _blocks_at(self, n: int | Scalar) -> Blocks:
        down, local = (self.down, self.local) if n else (xp.zeros_like(self.down), self.local0)
        return Blocks(Dense(down), Dense(local).off_diagonal(), Dense(self.up))

    @shortcut
    def _has_dense_blocks(self) -> bool:
        return True

    @shortcut
    def _load(self) -> Lanes:
        def ratio(queue: QBD, lanes: Lanes) -> Lanes:
            return drift_ratio(queue._blocks_at(1), queue.phases, lanes)

        return rounded_to_one(map_lanes(ratio, self, lane_marks(self), self._breadth()))

    @shortcut
    def _by_qbd(self) -> Estimate:
        def solve(queue: QBD, lanes: Lanes) -> Estimate:
            state = stationary_levels(queue._blocks_at, 0, queue.phases, lanes, repeats=True)
            assert state.repeating is not None
            measures = with_customer_measures(
                **state.size_measures(),
                prob_busy=state.mean(1.0, low=1),
                mean_in_queue=state.mean_excess(1),
                throughput=state.mean(xp.sum(queue.down, axis=1), low=1),
            )
            R, G = cast(tuple[Dense, Dense], (state.repeating.R, state.repeating.G))
            matrices = {"R": R.array, "G": G.array, "pi0": state.probabilities[:, 0]}
            # No level is eliminated, so the rounding that `state.error` counts for each does not arise.
            error = relative_error(state.doubt, measures["mean_in_system"], len(queue.phases))
            return Estimate(measures | matrices, error, conditioning=state.conditioning)

        return map_lanes(solve, self, lane_marks(self), self._breadth())

    @shortcut
    def _pmf(self, size: int) -> Series:
        """Level n has π₀ Rⁿ."""
        matrices = self._by_qbd().measures
        R = Dense(matrices["R"])
        return scan(lambda level, _: (level @ R, level.sum()), DenseVector(matrices["pi0"]), length=size)[1]

    def _measure(self, state: SteadyState) -> Measures:
        busy = 1 - state.size["prob_empty"]
        waiting = state.size["mean_in_system"] - busy
        return with_customer_measures(
            **state.size, prob_busy=busy, mean_in_queue=waiting, throughput=state.flow["served"]
        )
