"""A spec's `[minimize]`: a cost, what may vary, constraints and named constants."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qjax.core.kinds import Count, Interval, as_numbers
from qjax.core.model import Model
from qjax.io.errors import at, brief, tell
from qjax.io.read.values import is_number, mean_times, rate_names, rate_of
from qjax.optimize.goal import Goal, with_constants
from qjax.study.expressions import Expression, Instruction, Names, parse_constraint, parse_cost
from qjax.study.grids import read_varied
from qjax.study.keys import Key, check_keys
from qjax.study.queues import require_apart

MOST_CONSTRAINTS = 32  # each is traced and differentiated at every step of a search

_KEYS = {
    "cost": Key('cost = "2*mean_in_system + service_rate"', (str,), required=True),
    "over": Key("over = { service_rate = [1, 10] }", (dict,), required=True),
    "subject_to": Key('subject_to = ["prob_served >= 0.9"]', (list, dict, str)),
    "constants": Key("constants = { price = 2 }", (dict,)),
    "starts": Key("starts = 4096", (int,)),
}


@dataclass(frozen=True)
class Tuning:
    """A problem of least cost. The fields are arguments of `qjax.minimize`."""

    cost: Expression
    over: dict[str, tuple[float, float] | range]
    subject_to: dict[str, Expression]
    constants: dict[str, float]
    starts: int | None


def check_tuning_keys(table: Mapping[str, Any]) -> None:
    check_keys(table, _KEYS)
    for name, value in table.get("constants", {}).items():
        if not is_number(value):
            raise ValueError(f"the constant {name} must be a number, not {brief(value)}; several go in the [grid]")


def read_over(model: type[Model], table: Mapping[str, object]) -> dict[str, tuple[float, float]]:
    """The bounds by path. Those of a mean time become the bounds of its rate."""
    over = read_varied(model, table)
    for path, ends in over.items():
        pair = isinstance(ends, list) and len(ends) == 2 and all(map(is_number, ends))
        if not pair or as_numbers(ends) is None or not ends[0] <= ends[1]:
            raise ValueError(f"give {path} its least and greatest value, as in [1, 10], not {brief(ends)}")
        over[path] = tuple(ends)
    for name, rate in rate_names(model, over).items():
        over[rate] = tuple(rate_of(name, time) for time in reversed(over.pop(name)))
        tell(f"The bounds of {name} are read as {rate} from {over[rate][0]:.10g} to {over[rate][1]:.10g}.")
    require_apart(over, (), "over", "")
    return over


def read_tuning(queue: Model, table: Mapping[str, Any], over: dict[str, tuple[float, float]]) -> Tuning:
    """The problem in a table whose keys have been checked, with `over` from `read_over`."""
    constants = table.get("constants", {})
    names = _names(with_constants(queue, constants))
    with at("minimize.cost"):
        cost = parse_cost(table["cost"], names)
    with at("minimize.subject_to"):
        texts = _constraint_texts(table.get("subject_to", []))
        subject_to = {name: parse_constraint(text, names) for name, text in texts.items()}
    with at("minimize.over"):
        goal = Goal.checked(queue, cost, over, subject_to)
    return Tuning(cost, over | dict(goal.ranges), subject_to, constants, table.get("starts"))


def _names(queue: Model) -> Names:
    numeric = [path for path, kind, value in queue._walk() if isinstance(kind, Interval | Count) and value is not None]
    times = {
        name: (Instruction("parameter", rate), Instruction("reciprocal"))
        for name, rate in mean_times(type(queue)).items()
    }
    names: dict[str, tuple[Instruction, ...]] = {name: (Instruction("measure", name),) for name in queue.measures}
    names |= {path: (Instruction("parameter", path),) for path in numeric}
    return names | {name: steps for name, steps in times.items() if name not in names and steps[0].operand in numeric}


def _constraint_texts(given: str | list[str] | dict[str, str]) -> dict[str, str]:
    """The constraints by name. One that has no name is called by its text."""
    given = [given] if isinstance(given, str) else given
    if len(given) > MOST_CONSTRAINTS:
        raise ValueError(f"there are {len(given):,} constraints, and the limit is {MOST_CONSTRAINTS}")
    texts: dict[str, str] = {}
    for name, text in given.items() if isinstance(given, dict) else ((text, text) for text in given):
        if not isinstance(text, str):
            raise ValueError(f'a constraint is text such as "prob_served >= 0.9", not {brief(text)}')
        if (name := " ".join(name.split())) in texts:
            raise ValueError(f"{brief(name)} is given twice; remove one")
        if not name.isprintable():
            raise ValueError(f"{brief(name)} has a control character; remove it")
        texts[name] = text
    return texts
