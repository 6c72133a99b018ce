"""The verdict on each point."""

import enum
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray


class Status(enum.IntEnum):
    """Whether a point has an answer. Where it is not `OK`, every measure but `traffic_intensity` is NaN.

    Attributes:
        OK: the estimated error is within the tolerance.
        UNSTABLE: the queue grows without bound.
        INVALID: a parameter is outside its range.
        NOT_CONVERGED: the estimated error is above the tolerance, or a method met one of its caps.
        INFEASIBLE: no point meets an optimisation's constraints.
        PENDING: the point of a store has not been computed yet.

    >>> import qjax
    >>> qjax.Status(int(qjax.models.MultiServer(arrival_rate=3, service_rate=1, servers=2).solve().status)).name
    'UNSTABLE'
    """

    OK = 0
    UNSTABLE = 1
    INVALID = 2
    NOT_CONVERGED = 3
    INFEASIBLE = 4
    PENDING = 5

    @property
    def explanation(self) -> str:
        """What the status means, and what to do about it."""
        return _EXPLANATIONS[self]


@dataclass(frozen=True)
class Remark:
    """What a direct solver can tell of one point, beside its numbers.

    Attributes:
        reason: why it has no answer, should it have none.
        fault: what is to be raised in that case, if it was the only point.
        method: the one that ran, if it may differ from the one that was asked for.
    """

    reason: str = ""
    fault: ValueError | None = None
    method: str = ""


Remarks: TypeAlias = NDArray[np.object_] | None  # one for each lane; traced code makes none


def remarks_for(lanes: int) -> NDArray[np.object_]:
    """With nothing to say so far."""
    return np.full(lanes, Remark(), object)


_EXPLANATIONS = {
    Status.OK: "the estimated error is within the tolerance",
    Status.UNSTABLE: "the queue grows without bound; bring traffic_intensity below 1",
    Status.INVALID: "a parameter is outside its range",
    Status.NOT_CONVERGED: "the estimated error is above the tolerance; loosen tol, or try another method",
    Status.INFEASIBLE: "no point meets the constraints",
    Status.PENDING: "the point has not been computed yet",
}
