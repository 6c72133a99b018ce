"""What makes two sweeps the same sweep, as text that a store can keep and a message can quote.

The names and the texts are part of the store's format.
"""

import hashlib
import importlib.metadata
import re

import numpy as np

from qjax._version import __version__
from qjax.backend.jaxprs.program import digest_of
from qjax.core.model import Model, rules_digest
from qjax.core.record import Record
from qjax.sweeping.axes import Column, spelled
from qjax.sweeping.design import Sampled
from qjax.sweeping.labelling import goes_unsaid
from qjax.sweeping.plan import Plan
from qjax.sweeping.user_code import UserCode

Identity = dict[str, str]

MOST_QUOTED, LONGEST_QUOTE = 4, 100  # differences, and characters of each: a refusal should fit a few lines
MOST_SPELLED = 3  # values of an axis that are kept in full; more are kept as a digest
DIGEST_STEP = 2**16  # values that are digested at a time, to bound the memory; the digest of text depends on it


def identify(plan: Plan) -> Identity:
    """Everything that the results depend on, but for the user's code and the versions of packages."""
    queue, design, task = plan.queue, plan.design, plan.task
    identity = {"model": type(queue).__name__, "dimensions": ", ".join(design.sizes)}
    swept = {axis.path for axis in design.axes}
    for path, _, value in queue._walk():
        if not goes_unsaid(queue, path) and not any(path == axis or path.startswith(f"{axis}.") for axis in swept):
            identity[f"parameter {path}"] = type(value).__name__ if isinstance(value, Record) else spelled(value)
    identity |= {f"parameter {axis.path}": _summary(axis.labels) for axis in design.axes}
    if design.index is not None:
        identity["index"] = _summary(design.index)
    identity |= {f"column {name}": _summary(x) for name, x in design.table.items() if name not in swept}
    if isinstance(design, Sampled):
        identity |= design.description
    variables = task.variables(queue)
    identity["results"] = ", ".join(variables)
    identity |= {f"dimension {x.dimension}": ", ".join(x.labels) for x in variables.values() if x.dimension}
    if times := next(iter(variables.values())).times:
        identity["times"] = _summary(np.array(times))
    identity |= {name: spelled(value) for name, value in task.attrs(queue).items()}
    identity |= {"tol": spelled(plan.tol), "precision": plan.tol.dtype.name}
    return identity


def code_as_written(plan: Plan) -> Identity:
    """The user's code by its bytecode and the values that it names. That holds across versions of JAX."""
    return {f"code of {name}": digest for name, digest in UserCode(plan.queue, plan.task).digests.items()}


def code_as_traced(plan: Plan) -> Identity:
    """The user's code by what it computes in each structure of the sweep, however it comes by its numbers."""
    variants = plan.variants()
    digests = {"model": [_rules_as_traced(x.template) for x in variants], "task": [x.task.digest for x in variants]}
    return {f"code of {name}": digest_of(each) for name, each in digests.items() if any(each)}


def _rules_as_traced(queue: Model) -> str:
    """Nothing for a chain that can be followed in time though its rules give no steady state."""
    try:
        return rules_digest(queue)
    except ValueError:
        return ""


def package_versions() -> Identity:
    """Of the packages that can change a result's last bits."""
    return {"qjax": __version__} | {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")
    }


def release_order(version: str) -> tuple[int, ...]:
    """A key that sorts versions by their three numbers."""
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def differences(there: Identity, here: Identity, place: str = "in the store") -> str:
    """The first few differences in words, or nothing if there are none."""
    changed = [name for name in there | here if there.get(name) != here.get(name)]
    changed = ["model"] if "model" in changed else changed
    words = [_difference(name, there.get(name), here.get(name), place) for name in changed[:MOST_QUOTED]]
    if len(changed) > MOST_QUOTED:
        words.append(f"and {len(changed) - MOST_QUOTED} more")
    return "; ".join(words)


def _difference(name: str, there: str | None, here: str | None, place: str) -> str:
    if name.startswith("code of ") or max(len(there or ""), len(here or "")) > LONGEST_QUOTE:
        return f"the {name} {'have' if name == 'results' else 'has'} changed"
    return f"{name}: {there or 'none'} {place}, {here or 'none'} here"


def _summary(values: Column) -> str:
    if len(values) <= MOST_SPELLED:
        return spelled(values)
    digest = hashlib.sha256()
    for start in range(0, len(values), DIGEST_STEP):
        some = values[start : start + DIGEST_STEP]
        if some.dtype.kind in "fiu":
            digest.update(some.astype(some.dtype.newbyteorder("<")).tobytes())
        else:
            digest.update(spelled(some).encode())
    first, last = values[[0, -1]].tolist()
    return f"{len(values):,} values from {first} to {last} (digest {digest.hexdigest()[:16]})"
