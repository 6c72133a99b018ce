"""What the simulator needs of a queue."""

from typing import Any, Protocol

from jax import Array

from qjax.core.measures import Measures

BLOCK = 256  # events whose random numbers are drawn together

Totals = Any  # a pytree of arrays, the replications on the last axis


class Process(Protocol):
    """A queue's sample paths. Its state has a lane for each replication."""

    def start(self, replications: int, key: Array) -> Any:
        """The empty system."""

    def advance(self, state: Any, key: Array) -> tuple[Any, Array, Totals]:
        """The state `BLOCK` events later, the time that they took, and what was integrated or counted meanwhile."""

    def measure(self, averages: Totals) -> Measures:
        """The measures, from the totals per unit time. `mean_in_system` and `var_in_system` are among them."""
