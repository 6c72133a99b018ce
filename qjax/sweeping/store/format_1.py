"""Stores of format 1, which are read and finished as they are.

Such a store records the user's code only as it is written, and no engine, since it was always the compiled one. The
name of a phase's share has no sign there, so some results are in folders of other names.
"""

from qjax.analysis.chain import Chain
from qjax.rules.rewards import share_names
from qjax.rules.watch import is_users_class
from qjax.sweeping.plan import Plan
from qjax.sweeping.store import metadata
from qjax.sweeping.store.identity import differences
from qjax.sweeping.store.metadata import Header


def describes(attributes: dict[str, object]) -> bool:
    return attributes[metadata.FORMAT_KEY] == 1


def read_header(attributes: dict[str, object], plan: Plan) -> Header:
    """The store's header, with the folders in which it would keep this plan's results."""
    unrecorded = {metadata.TRACED: "{}", metadata.ENGINE: "compiled"}
    return metadata.read_header(attributes | unrecorded)._replace(folders=_folders(plan))


def differences_from(header: Header, recorded: Header) -> str:
    """In words, or nothing if `header` is of the recorded sweep."""
    results = ", ".join(recorded.folders.get(name, name) for name in header.sweep["results"].split(", "))
    return differences(recorded.sweep, header.sweep | {"results": results})


def _folders(plan: Plan) -> dict[str, str]:
    if not (isinstance(plan.queue, Chain) and is_users_class(type(plan.queue))):
        return {}
    phases = tuple(plan.queue.phases)
    names = zip(share_names(phases).values(), share_names(phases, signed=False).values(), strict=True)
    return {prefix + new: prefix + old for new, old in names for prefix in ("", "d_") if new != old}
