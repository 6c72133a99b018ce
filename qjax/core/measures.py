"""The measures that models share, and what a method returns."""

from typing import Any, NamedTuple

from qjax.backend.arrays import epsilon
from qjax.backend.shapes import Lanes, Real
from qjax.core.status import Remarks

Measures = dict[str, Lanes]

SIZE_MEASURES = {
    "mean_in_system": "mean number present: waiting, in orbit or in service",
    "var_in_system": "variance of the number present",
    "prob_empty": "probability that nobody is present",
}
LOAD_MEASURE = {"traffic_intensity": "the load: upward over downward drift at high levels"}
COMMON_MEASURES = {
    **SIZE_MEASURES,
    "prob_busy": "probability that a customer holds the server",
    "mean_in_queue": "mean number present and not holding the server",
    "throughput": "customers served per unit time",
    "balk_rate": "customers per unit time who decline to join",
    "abandon_rate": "customers per unit time who join and leave unserved",
    "prob_served": "share of the offered customers who are served",
    "mean_sojourn": "mean time present, per customer who joins",
    "mean_wait": "mean time present and not holding the server, per customer who joins",
    **LOAD_MEASURE,
}


MEASURE_SLACK = 100  # every measure is right to so many times `tol`
SLOPE_SLACK = 1000  # and by the estimate, every slope; at the default that is a tenth of what six digits allow


class Conditioning(NamedTuple):
    """What a sum over level-independent levels may have lost."""

    error: Lanes  # the least `error` that covers every measure
    stiffness: Lanes  # how many times its result a pivot had to subtract
    avoided: Real  # how many times their result the slopes alone may have to, where the values have a way round

    def slope_error(self, load: Lanes) -> Lanes:
        """Stiffness that a load near 1 explains makes the slopes as much larger. The rest costs their digits twice."""
        return epsilon(load) * (self.avoided + self.stiffness * (1 + self.stiffness * (1 - load)))


class Estimate(NamedTuple):
    """A method's answer in each lane.

    Attributes:
        error: the relative error of the mean size and the normalisation. No measure's is `MEASURE_SLACK` times more,
        errors: but for these, which have their own.
    """

    measures: Measures
    error: Lanes
    errors: Measures | None = None
    conditioning: Conditioning | None = None
    remarks: Remarks = None


def with_customer_measures(**given: Real) -> Measures:
    """Complete the common measures: flows that are left out are 0, and the per-customer ones follow by Little's law."""
    measures: dict[str, Any] = {"balk_rate": 0.0, "abandon_rate": 0.0} | given
    joining = measures["throughput"] + measures["abandon_rate"]
    offered = joining + measures["balk_rate"] + measures.get("block_rate", 0.0)
    return measures | {
        "prob_served": measures["throughput"] / offered,
        "mean_sojourn": measures["mean_in_system"] / joining,
        "mean_wait": measures["mean_in_queue"] / joining,
    }


def variance(mean: Lanes, pairs: Lanes) -> Lanes:
    """Var N, from E[N] and E[N(N−1)/2]."""
    return 2 * pairs + mean * (1 - mean)
