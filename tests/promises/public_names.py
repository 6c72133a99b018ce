"""The public interface as plain data, and the record of what has been released.

To add new names, arguments, flags and keys to the record, run this file. It refuses if anything recorded is broken:

    python tests/promises/public_names.py
"""

import contextlib
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import qjax
from qjax import models
from qjax.cli import main
from qjax.core.distributions.times import TimeLaw

RECORD = Path(__file__).with_name("released_names.json")
MODULES = qjax, qjax.models, qjax.plot

# The manual describes none of these members. They lack an underscore only because other packages of qjax call them.
INTERNAL = {"bounded", "choose_method", "kind_of", "reals", "unchecked", "walk"}
INTERNAL |= {"tree_flatten", "tree_flatten_with_keys", "tree_unflatten"}
INTERNAL |= {"arrivals", "expectation", "moments", "overshoots", "roundings", "sample", "tail_series", "thinned_tails"}

# Users are given these, so their constructors are no promise.
NEVER_MADE = (
    qjax.Control,
    qjax.Equilibrium,
    qjax.Fit,
    qjax.Model,
    qjax.Optimum,
    qjax.Simulation,
    qjax.Solution,
    qjax.Status,
    qjax.TimeDistribution,
)

QUEUES = [
    models.QBD(2, -3, 1, -1),
    models.BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(1.5)),
    models.DeterministicBalking(1, 1, 0.8, 5),
    models.GeneralService(0.5, qjax.Gamma(1, 2), 9),
    models.ImpatientVacation(4, 5, 2, 2, 0.5),
    models.MultiServer(4, 1, 5),
    models.MultiServerRetrial(1, 1, 2, 1),
    models.PhaseTypeQueue(qjax.Exponential(1), qjax.Exponential(0.5)),
    models.RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8),
    models.SlottedRetrial(arrival_prob=0.1, join_prob=0.9, retry_prob=0.5, service=qjax.Geometric(2)),
]

# For each table of a spec, one that has a stray key or value there, so that the refusal lists what is allowed.
_MODEL = 'model = "MultiServer"\n'
_QUEUE = _MODEL + "[parameters]\nservice_rate = 1\nservers = 2\n"
_TIME = 'model = "GeneralService"\n[parameters]\narrival_rate = 1\nservice = '
_COUNT = 'model = "SlottedRetrial"\n[parameters]\narrival_prob = 0.1\njoin_prob = 1\nretry_prob = 1\nservice = '
STRAYS = {
    "keys": _MODEL + "zzz = 1",
    "keys of minimize": _MODEL + "[minimize]\nzzz = 1",
    "keys of sample": _QUEUE + "[sample]\nzzz = 1",
    "keys of a range": _QUEUE + "[grid]\narrival_rate = { zzz = 1 }",
    "scales": _QUEUE + '[grid]\narrival_rate = { start = 1, stop = 2, num = 2, scale = "zzz" }',
    "designs": _QUEUE + '[sample]\ndesign = "zzz"\nsize = 2\nranges = { arrival_rate = [1, 2] }',
    "laws of a time": _TIME + '{ law = "zzz" }',
    "laws of a count": _COUNT + '{ law = "zzz" }',
}


def public_objects():
    """Every public name in full, with what it stands for."""
    return {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}


def public_members(cls):
    """The names of a class's methods and attributes, but for those that Python gives it, and a model's parameters."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("qjax")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names &= {*dir(cls), *getattr(cls, "__dataclass_fields__", ())}
    names -= {"events"} if issubclass(cls, TimeLaw) else set()  # internal there, but public in a `Simulation`
    parameters = set(cls.parameters if issubclass(cls, qjax.Model) else ())
    return sorted(name for name in names - INTERNAL - parameters if not name.startswith("_"))


def describe():
    """By subject: a list of names, which may grow; the `arguments` of a call; or a value, which must stay."""
    facts = {module.__name__: sorted(module.__all__) for module in MODULES}
    for name, value in public_objects().items():
        if inspect.isfunction(value):
            facts[f"{name}()"] = _arguments(value)
        elif inspect.isclass(value):
            facts |= _describe_class(name, value)
    facts |= {f"qjax.Status.{code.name}": code.value for code in qjax.Status}
    for queue in QUEUES:
        name = f"qjax.models.{type(queue).__name__}"
        facts |= {f"{name} measures": list(queue.measures), f"{name} methods": list(queue.methods)}
        facts[f"{name} default method"] = queue.methods[0]
    facts["chains"] = [name for name in models.__all__ if issubclass(getattr(models, name), qjax.Chain)]
    return facts | _describe_command() | {f"spec {table}": _allowed(spec) for table, spec in STRAYS.items()}


def _describe_class(name, cls):
    facts = {f"{name} members": public_members(cls)}
    if cls not in NEVER_MADE:
        facts[f"{name}()"] = _arguments(cls)
    for member in public_members(cls):
        if inspect.isfunction(method := inspect.getattr_static(cls, member, None)):
            facts[f"{name}.{member}()"] = _arguments(method)
    return facts


def _arguments(function):
    """Each named argument, as `name` or `name=default`, by how it may be passed."""
    positional, keywords = [], []
    for p in inspect.signature(function).parameters.values():
        text = p.name + ("" if p.default is p.empty else f"={p.default!r}")
        if p.kind is p.KEYWORD_ONLY:
            keywords.append(text)
        elif p.kind is p.POSITIONAL_OR_KEYWORD:
            positional.append(text)
    return {"positional": positional, "keywords": keywords}


def _printed(*arguments):
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        main(list(arguments))
    return re.sub(r"\x1b\[[\d;]*m", "", text.getvalue())


def _describe_command():
    commands = re.findall(r"^    (\w+)\s", _printed("--help").partition("commands:")[2], re.MULTILINE)
    facts = {"commands": commands}
    for words in [[], *([command] for command in commands)]:
        flags = re.findall(r"^  (?:-\w, )?(--[\w-]+)", _printed(*words, "--help"), re.MULTILINE)
        facts[" ".join(["flags of qjax", *words])] = flags
    return facts


def _allowed(spec):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "spec.toml")).write_text(spec)
        refusal = _printed("run", str(path))
    assert "choose from: " in refusal, refusal
    return refusal.partition("choose from: ")[2].strip().split(", ")


def breach(released, now):
    """How today's fact breaks the released one, in words; or None if all that worked still does."""
    if now is None:
        return "it is gone"
    if isinstance(released, list):
        lost = [name for name in released if name not in now]
        return f"it has lost {', '.join(lost)}" if lost else None
    if not isinstance(released, dict):
        return None if now == released else f"it was {released!r}, and is {now!r}"

    def still_taken(old, new):
        return new == old or new.startswith(f"{old}=")  # a required argument may gain a default

    before, after = released["positional"], now["positional"]
    if len(after) < len(before) or not all(map(still_taken, before, after)):
        return f"its arguments were {before}, and are {after}"
    others = after[len(before) :] + now["keywords"]
    if lost := [old for old in released["keywords"] if not any(still_taken(old, new) for new in others)]:
        return f"it has lost or changed {', '.join(lost)}"
    if required := [new for new in others if "=" not in new and new not in released["keywords"]]:
        return f"it now requires {', '.join(required)}"
    return None


def breaches(record, facts):
    return [f"{subject}: {why}" for subject, fact in record.items() if (why := breach(fact, facts.get(subject)))]


def read_record():
    return json.loads(RECORD.read_text(encoding="utf-8"))


if __name__ == "__main__":
    facts = describe()
    if broken := breaches(read_record(), facts):
        sys.exit("\n".join(broken))
    lines = [f"  {json.dumps(subject)}: {json.dumps(facts[subject])}" for subject in sorted(facts)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
