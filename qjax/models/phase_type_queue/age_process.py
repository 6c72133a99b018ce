"""The wait in a line that is served in order, from the age of the customer at its head.

While anybody waits, that age grows at rate 1, and the servers' phase moves by S₀. A move by S₁ takes the customer into
service, and the age then falls by the next gap, in which the arrivals' phase moves by A₀ and lastly by A₁. That is a
fluid queue. Its matrix of first returns is the least solution of

    S₁ + S₀Ψ + ΨA₀ + ΨA₁Ψ = 0,

and with K = S₀ + ΨA₁, waits of length x end at the rate p e^(Kx) S₁1, where p is the flow into an empty line. So the
wait is phase-type, with as many phases as one level has, however long the line.

Ψ comes from doubling: two slabs of fluid, one on the other, let through and send back as one of twice the depth does.

S. Asmussen and J. R. Møller, "Calculation of the steady state waiting time distribution in GI/PH/c and MAP/PH/c
queues", Queueing Systems 37 (2001), 9–29.
"""

from typing import NamedTuple, cast

from qjax.backend.arrays import epsilon, stop_gradient
from qjax.backend.loops import iterate
from qjax.backend.shapes import Lanes, Mask
from qjax.core.distributions.times import Phases
from qjax.numerics.dense import Dense, DenseVector
from qjax.numerics.gth import invert, invert_signed

MOST_DOUBLINGS = 128  # enough for rates 10¹⁶ apart at a load within 10⁻¹⁶ of 1


class Turns(NamedTuple):
    """The moves of a process that goes on by itself: those that only change its phase, and its events."""

    quiet: Dense  # with 0 on the diagonal
    events: Dense

    def leaving(self) -> DenseVector:
        return (self.quiet + self.events).row_sums()


class _Slab(NamedTuple):
    """For fluid that enters from below, and from above: in what phase it leaves by the far side, or by the same."""

    up: Dense
    back_down: Dense
    down: Dense
    back_up: Dense


def waiting_phases(inflow: DenseVector, servers: Turns, arrivals: Turns) -> tuple[Phases, Lanes]:
    """The wait as a chain that ends, and its relative error. Its start adds up to the flow of those who wait."""
    returns, missing = _first_returns(servers, arrivals)
    again, ending = returns @ arrivals.events, servers.events.row_sums()
    rates, doubt = servers.quiet + again, missing.map(lambda x: x * arrivals.leaving().max())
    found = invert_signed(rates, (ending, again.row_sums()), (servers.leaving(), again.diagonal()), doubt)
    waits = (ending @ found.inverse.T).array  # (−K)⁻¹ S₁1: how many waits follow from each phase
    onward = rates.off_diagonal().array * waits[None] / waits[:, None]
    return Phases(inflow.array * waits, onward, ending.array / waits), stop_gradient(found.error)


def _first_returns(servers: Turns, arrivals: Turns) -> tuple[Dense, DenseVector]:
    """Ψ, and what its rows lack of 1."""

    def double(slab: _Slab) -> _Slab:
        up, back_down, down, back_up = slab
        falling = back_down @ down
        bounces = invert(back_down @ back_up, (up + falling).row_sums())
        rising, falling = cast(Dense, bounces @ up), cast(Dense, bounces @ falling)
        return _Slab(
            up @ rising,
            back_down + up @ falling,
            down @ (down + back_up @ falling),
            back_up + down @ (back_up @ rising),
        )

    def unfinished(slab: _Slab) -> Mask:
        through = slab.up.row_sums().max()
        return through > epsilon(through) ** 1.5  # slopes settle later than values

    # The first slab is as deep as one step of the arrivals, uniformized.
    leaving = arrivals.leaving()
    pace = stop_gradient(leaving.max())
    times = cast(Dense, invert(servers.quiet, servers.events.row_sums().map(lambda x: x + pace)))
    up, back_down, turning = times.scaled(pace), times @ servers.events, arrivals.events.scaled(1 / pace)
    going_on = arrivals.quiet.with_diagonal(leaving.map(lambda x: pace - x)).scaled(1 / pace)
    first = _Slab(up, back_down, going_on + turning @ back_down, turning @ up)
    last = iterate(double, first, unfinished=unfinished, limit=MOST_DOUBLINGS)
    return last.back_down, stop_gradient(last.up.row_sums())
