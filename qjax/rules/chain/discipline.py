"""What a chain declares about its customers: who is in service, who leaves, and who is taken next."""

from typing import Literal, NamedTuple, get_args

from qjax.core.kinds import Choice
from qjax.core.names import unknown
from qjax.core.record import Record
from qjax.rules.chain.declaration import SERVED, Rules, lacking

Pool = Literal["in_service", "waiting", "anyone", "first", "last"]
POOLS: tuple[Pool, ...] = get_args(Pool)
ORDERS = "fifo", "random"

_EXAMPLES = {
    "in_service": "    def in_service(self, n, phase):  # how many of those present hold a server\n"
    "        return min(n, 1)",
    "leavers": '    leavers = {"served": "in_service"}  # whom each named move removes, as in\n'
    '                                        # yield n - 1, phase, rate, "served"',
}


class Discipline(NamedTuple):
    """A chain's `leavers`, `order` and `arrivals_overtake`."""

    leavers: tuple[tuple[str, Pool], ...]
    at_random: bool
    overtaking: bool


def require_declarations(rules: Rules) -> None:
    if names := lacking(rules):
        raise ValueError(
            f"to follow a customer through {type(rules).__name__}, declare {' and '.join(names)} in its class:\n\n"
            + "\n".join(_EXAMPLES[name] for name in names)
        )


def discipline_of(rules: Rules) -> Discipline | None:
    """What the chain declares, checked; or None if it lacks something."""
    return None if lacking(rules) else declared_discipline(rules)


def declared_discipline(rules: Record) -> Discipline:
    """Of a chain or a system that has `leavers`."""
    leavers = rules.leavers  # type: ignore[attr-defined]
    for name, pool in leavers.items():
        if not isinstance(name, str) or pool not in POOLS:
            raise ValueError(f"leavers[{name!r}] must say whom that move removes: {unknown('choice', pool, POOLS)}")
    if SERVED not in leavers:
        raise ValueError(f'leavers must have the move named "{SERVED}", as in leavers = {{"{SERVED}": "in_service"}}')
    order, overtaking = getattr(rules, "order", "fifo"), getattr(rules, "arrivals_overtake", False)
    kind = rules.parameters["order"].kind if "order" in rules.parameters else Choice(ORDERS)
    if callable(order) or not (isinstance(kind, Choice) and set(kind.options) & set(ORDERS)):
        order = "fifo"  # the class has its own use for the name
    if order not in ORDERS:
        raise ValueError(f'order must be "fifo" or "random", not {order!r}')
    if overtaking not in (False, True):
        raise ValueError(f"arrivals_overtake must be True or False, not {overtaking!r}")
    return Discipline(tuple(sorted(leavers.items())), order == "random", bool(overtaking))
