"""The M/M/c retrial queue."""

from typing import Annotated, Any, ClassVar

from qjax.analysis.built_in import SolvedChain, own_methods, shortcut
from qjax.backend.shapes import Lanes
from qjax.core.kinds import Count, PositiveRate
from qjax.core.measures import COMMON_MEASURES, Measures, with_customer_measures
from qjax.core.record import about
from qjax.markov.qbd.drift import rounded_to_one
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.declaration import Moves, N, expectation
from qjax.rules.chain.discipline import Pool


class MultiServerRetrial(SolvedChain):
    """Several servers and no waiting room: an arrival that finds them all busy joins an orbit.

    Each customer in orbit retries on its own until it finds a server free. The level of the chain is the size of the
    orbit, and its phase the number of busy servers.

    Args:
        arrival_rate: λ.
        service_rate: μ, of each server.
        servers: c.
        retrial_rate: θ, of each customer in orbit.

    >>> import qjax
    >>> queue = qjax.models.MultiServerRetrial(arrival_rate=1, service_rate=2, servers=1, retrial_rate=1)
    >>> round(float(queue.solve().mean_in_system), 6)
    2.0
    """

    arrival_rate: PositiveRate = about("λ", "Poisson arrivals")
    service_rate: PositiveRate = about("μ", "service by one server")
    servers: Annotated[Any, Count(1, 500)] = about("c", "number of servers")
    retrial_rate: PositiveRate = about("θ", "retrials of each customer in orbit")

    leavers: ClassVar[dict[str, Pool]] = {"served": "in_service"}
    order, arrivals_overtake = "random", True
    _compiles_in = 4.0
    methods = own_methods("balance")
    stability = "λ < cμ"
    measures: ClassVar[dict[str, str]] = COMMON_MEASURES | {
        "mean_in_orbit": "mean size of the orbit",
        "prob_wait": "share of the arrivals who find every server busy",
    }

    @property
    def phases(self) -> range:  # type: ignore[override]
        return range(self.servers + 1)

    def transitions(self, n: N, busy: int) -> Moves:
        if busy == self.servers:
            yield n + 1, busy, self.arrival_rate
        else:
            yield n, busy + 1, self.arrival_rate
            if n > 0:
                yield n - 1, busy + 1, n * self.retrial_rate
        if busy:
            yield n, busy - 1, busy * self.service_rate, "served"

    def in_system(self, n: N, busy: int) -> N:
        return n + busy

    def in_service(self, n: N, busy: int) -> N:
        return busy

    @expectation
    def _serving(self, n: N, busy: int) -> N:
        return busy > 0

    def _refitted(self, n: int, busy: int) -> tuple[int, int]:
        """When servers leave, their customers join the orbit."""
        return n + max(busy - self.servers, 0), min(busy, self.servers)

    @shortcut
    def _has_dense_blocks(self) -> bool:
        return True

    @shortcut
    def _load(self) -> Lanes:
        return rounded_to_one(self.arrival_rate / (self.servers * self.service_rate))

    def _measure(self, state: SteadyState) -> Measures:
        return with_customer_measures(
            **state.size,
            prob_busy=state.expected["_serving"],
            mean_in_queue=state.mean_level,
            throughput=state.flow["served"],
            mean_in_orbit=state.mean_level,
            prob_wait=state.share[self.servers],
        )
