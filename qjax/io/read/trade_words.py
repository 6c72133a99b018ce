"""Headers in the words of call centres, wards and shops: `Calls Offered`, `AHT (mm:ss)`, `Beds`, `RPS`.

They are less sure than a parameter's own name, so they count only where the parameter has no other source.
"""

import re
from dataclasses import replace

from qjax.io.read.headers import Field, Vocabulary, named_beginnings
from qjax.io.read.headings import LONGEST_HEADER, heading, in_words, spaced
from qjax.io.read.numerals import find_clock
from qjax.io.read.units import PER_INTERVAL, Unit, find_unit

_MEAN = "(?:mean|average|avg|ave|expected|forecast|forecasted|planned|actual)"
_NUMBER = "(?:number of|no of|num of|number|num|no|nr|n|total)"
_ARRIVAL = (
    "(?:arrival|call|contact|chat|email|interaction|ticket|customer|visitor|visit|order|transaction|request|job"
    "|patient|admission|attendance)"
)
_ESTIMATED = "est|estimated|predicted|projected"
_INCOMING = f"(?:(?:{_MEAN}|{_NUMBER}|incoming|inbound|offered|received|new|emergency|ed|{_ESTIMATED}) )*"
_SERVER = (
    "(?:server|agent|advisor|operator|teller|cashier|clerk|counter|bed|doctor|nurse|worker|technician|channel|trunk)"
)
_ON_DUTY = "(?:scheduled|available|staffed|required|needed|on duty|logged in)"
_TIME = "(?:time|duration|length)"

_COUNTS = re.compile(
    rf"{_INCOMING}(?:{_ARRIVAL} )?(?:{_ARRIVAL}s|volume|demand|offered|offer|nco)"
    rf"(?: (?:{_MEAN}|offered|queued|received|presented|arriving|count|volume|inbound|incoming|total))*"
    rf"|{_INCOMING}{_ARRIVAL} (?:count|forecast)"
)
SERVICE_TIME = (
    rf"(?:{_MEAN} )*(?:aht|a?los|length of stay|stay|{_MEAN} (?:handle|talk)|(?:call )?(?:handle|handling|holding) time"
    rf"|(?:call|talk|acd|service|treatment|consultation|processing) {_TIME}(?<!call time))(?: {_MEAN})?"
)
# Each with a header that names the same parameter in full.
_WORDS = {
    "arrival rate": rf"{_INCOMING}(?:{_ARRIVAL} )?{_ARRIVAL}s? rate",
    "service rate": rf"service rate per {_SERVER}",
    "mean service time": SERVICE_TIME,
    "servers": rf"(?:(?:{_NUMBER}|{_ON_DUTY}|planned|actual) )*"
    rf"(?:{_SERVER}s|{_SERVER} count|staff(?:ing)?(?: count| level)?|headcount)(?: {_ON_DUTY})?",
    "mean patience": rf"(?:{_MEAN} )?(?:callers?|customers?) patience(?: time)?",
    "target wait": r"(?:target|acceptable) (?:answer|answering|wait|waiting)(?: time)?|target time to answer"
    r"|(?:answer|wait|waiting)(?: time)? (?:target|threshold)|(?:service level|sla?) (?:threshold|time|target time)",
    "waiting_room": "waiting (?:room|places|spaces)(?: size)?",
}
_PATTERNS = {name: re.compile(pattern) for name, pattern in _WORDS.items()}
_ASIDE = re.compile(r"\(.*?\)|\[.*?\]")


class TradeWords:
    """What a header may mean beyond a `Vocabulary`: another word for a parameter, or a unit that is not simple."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary

    def field(self, header: str) -> Field | None:
        if len(header) > LONGEST_HEADER or self._vocabulary.is_measure(header):
            return None
        header = spaced(header)
        first, _, others = header.partition(" ")
        if first.lower() in ("hourly", "daily", "weekly") and others:
            header = f"{others} ({first})"
        for named, rest in named_beginnings(header, self._named):
            if field := self.stated(named, rest):
                return field
        rate = self._vocabulary.named("arrival rate")
        return self.stated(rate, header) if rate and header.lower() in ("rps", "qps", "tps") else None

    def stated(self, field: Field, text: str) -> Field | None:
        """The field in the unit that the text states, if any. None if the text says something else."""
        for aside in _ASIDE.findall(text):
            if not find_unit(aside) and self._says_nothing_more(field, aside):
                text = text.replace(aside, " ")
        if not re.search(r"[^\W_]|[/%]", text):
            return field
        if clock := find_clock(text):
            return replace(field, clock=clock) if field.dimension == "time" else None
        if unit := find_unit(text):
            if field.unit == PER_INTERVAL and not self._counts_arrivals(text):
                return None
            if field.unit == PER_INTERVAL and unit.dimension == "time":  # as in Calls (30 min)
                unit = Unit("rate", unit.name)
            return replace(field, unit=unit) if field.fits(unit) else None
        named = self._named(text)
        if named and named.unit == PER_INTERVAL and named.path == field.path and not field.reciprocal:
            return replace(field, unit=field.unit or PER_INTERVAL)  # as in Arrival rate (calls)
        return field if self._says_nothing_more(field, text) else None

    def _counts_arrivals(self, unit: str) -> bool:
        """Not in `Calls lost per hour`."""
        counted = re.match(r"[\W_]*([^\W\d_]*?)[ _]?(?:/|per(?![^\W\d_]))", unit, re.IGNORECASE)
        return not (counted and counted[1]) or _COUNTS.fullmatch(counted[1].lower()) is not None

    def _says_nothing_more(self, field: Field, text: str) -> bool:
        named = self._named(text)
        same = named is not None and (named.path, named.unit) == (field.path, field.unit)
        return same or re.fullmatch(f"{_MEAN}|count|number", in_words(text)) is not None

    def _named(self, text: str) -> Field | None:
        if field := self._vocabulary.named(text):
            return field
        words = in_words(text)
        if _COUNTS.fullmatch(words):
            rate = self._vocabulary.named("arrival rate")
            return replace(rate, unit=PER_INTERVAL) if rate and rate.dimension == "rate" else None
        name = next((name for name, pattern in _PATTERNS.items() if pattern.fullmatch(words)), "")
        return self._vocabulary.fields.get(name) or self._vocabulary.named(name)


def what_arrives(header: str) -> list[str]:
    return re.findall(rf"\b({_ARRIVAL})s?\b", heading(header).words)


def is_last_resort(header: str) -> bool:
    """Talk is a part of the handling, `Calls Inbound` may be a part of those offered, and an estimate is rough."""
    part = f"(?:{_ARRIVAL}s|volume|demand|offered)(?: \\w+)* (?:inbound|incoming|total)"
    return heading(header).has(f"talk|acd|{part}|{_ESTIMATED}")
