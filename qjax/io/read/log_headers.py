"""What each column of a log may hold, judged by its header."""

import re
from collections.abc import Sequence

from qjax.core.kinds import Interval
from qjax.io.read.headers import Field
from qjax.io.read.headings import heading
from qjax.io.read.options import TableOptions, how_to_map
from qjax.io.read.sheets import listed
from qjax.io.read.trade_words import SERVICE_TIME

MAPPED = -1  # the rank of a column that the user has named

_WHOSE = "((service|request|call|job|event) )?"
_ANYONES = "(date of |(service|request|call|job|task|patient|ed|visit|ticket|order|chat|session|conversation) )?"
_WHEN = "( (at|time|date ?time|time ?stamp))?"
_ANY_WHEN = "( (at|on|time|date|date ?time|time ?stamp|ts|dt|dttm|utc|local|gmt))*"
_COMING = r"(arriv\w+|received|submit\w*|created|enqueued|queued)"
_START, _END = "(start(ed)?|begin|answered)", r"(end(ed)?|finish(ed)?|complet\w+|depart\w+)"
LATENCY = r"((request|response) )?latency|(response|request) time"

# For each role, the words of its headers, without any unit. The earlier the pattern, the lower and surer its rank.
ROLES = {
    "gap": [r"inter ?arrival( time)?s?|(arrival )?gaps?|iat"],
    "arrival": [
        _WHOSE + _COMING + _WHEN,
        rf"{_WHOSE}(time ?stamp|date ?time|ts)|epoch|asctime|(date|time)( local| utc)?|t",
        rf"{_ANYONES}(arriv\w+|received|created|admi(t|tted|ssion)|check ?in|opened){_ANY_WHEN}",
        rf"((call|event) ?(time|date)|request date|time ?stamp|date ?time){_ANY_WHEN}|time (of day|of call|iso ?8601)",
    ],
    "start": [_WHOSE + _START + _WHEN, _ANYONES + _START + _ANY_WHEN],
    "end": [_WHOSE + _END + _WHEN, rf"{_ANYONES}({_END}|discharged?|check ?out){_ANY_WHEN}"],
    "duration": [
        r"(service|handl(e|ing)|processing|execution|compute|inference|run) ?(time|duration)?",
        r"talk ?(time|duration)?|billsec",
        rf"{_WHOSE}(duration|length)s?|dur|elapsed( time)?|time taken|took|aht",
        LATENCY,
        rf"{SERVICE_TIME}|(total )?(handle|talk) time|(visit|session|task|chat|stay) (duration|length)",
    ],
}


def role_of(header: str, name: str | None = None) -> tuple[str, int] | None:
    """With its rank. The user's `name` comes first, and a field inside a JSON object, as `http.latency`, last."""
    for behind, said in enumerate(map(heading, [name] if name else [header, header.rpartition(".")[2]])):
        for role, patterns in ROLES.items() if not said.unit or said.unit.dimension == "time" else ():
            for rank, pattern in enumerate(patterns):
                if re.fullmatch(pattern, said.words):
                    return role, MAPPED if name else rank + behind * len(patterns)
    return None


def field_of(header: str, name: str | None, role: str) -> Field:
    """A column that is mapped keeps the unit of its own header, unless it is given another."""
    said = heading(name if name and heading(name).tail else header)
    unit = said.unit if said.unit and said.unit.dimension == "time" else None
    return Field(role, Interval(0), dimension="time", unit=unit, clock=said.clock)


def names_a_role(options: TableOptions) -> bool:
    """Whether the user has mapped some column as only a log's can be."""
    return any(heading(name).words in ROLES and role_of(name) for name in options.columns.values())


def lacking(role: str, headers: Sequence[str]) -> ValueError:
    what = {"arrival": "when each request arrived", "duration": "how long each service took"}[role]
    if not any(header.strip()[:1].isalpha() for header in headers):
        return ValueError("it has no header; add a first row such as arrival,duration")
    advice = (
        "Have the server log $request_time" if "time_local" in headers else f"Name it with {how_to_map('HEADER', role)}"
    )
    return ValueError(f"no column says {what}; the headers are {listed(headers)}. {advice}")
