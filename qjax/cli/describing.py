"""What `qjax models` prints."""

import inspect
import json

from qjax.cli.terminal import note, show_heading, show_prose, show_words
from qjax.core.kinds import Interval
from qjax.core.model import Model
from qjax.core.record import Parameter
from qjax.io.catalogue import BUILT_IN
from qjax.io.mean_times import mean_times
from qjax.io.parameters import build_queue, law_forms, laws_of


def list_models() -> None:
    show_heading("Models")
    show_words({"model": list(BUILT_IN), "what it is": [_story(model)[0] for model in BUILT_IN.values()]})
    note("\n`qjax models MODEL` gives a model's parameters, measures and stability condition.")


def describe_model(model: type[Model]) -> None:
    measures, (default, *others) = _measures_and_methods(model)
    show_heading(model.__name__)
    show_prose(" ".join(_story(model)))
    parameters = model.parameters.values()
    show_words(
        {
            "parameter": list(model.parameters),
            "symbol": [parameter.symbol for parameter in parameters],
            "meaning": [f"{parameter.meaning}; {_values(parameter)}".lstrip("; ") for parameter in parameters],
        }
    )
    show_words({"measure": list(measures), "meaning": list(measures.values())})
    print()
    if times := {rate: name for name, rate in reversed(mean_times(model).items())}:
        show_prose(f"Mean times: {', '.join(f'{name} for {rate}' for rate, name in reversed(times.items()))}")
    show_prose(f"Stability: {model.stability}")
    show_prose(f"Methods: {', '.join([f'{default} (default)', *others])}")


def _measures_and_methods(model: type[Model]) -> tuple[dict[str, str], tuple[str, ...]]:
    """A user's chain works them out from its rules, which need values. Only its integers and options can matter."""
    if model in BUILT_IN.values():
        return model.measures, model.methods
    required = {name: parameter.kind for name, parameter in model.parameters.items() if parameter.required}
    if all(isinstance(kind, Interval) for kind in required.values()):
        queue = build_queue(model, {}, required)
        return queue.measures, queue.methods
    note(f"{model.__name__} may have more measures, for its phases and flows; `qjax solve` prints them all.")
    return model.measures, model.methods


def _story(model: type[Model]) -> list[str]:
    """The paragraphs of the model's docstring."""
    return [" ".join(paragraph.split()) for paragraph in inspect.cleandoc(model.__doc__ or "").split("\n\n")]


def _values(parameter: Parameter) -> str:
    """What the parameter may be, as a spec writes it."""
    kind = f"a law such as {law_forms(parameter.kind)}" if laws_of(parameter.kind) else str(parameter.kind)
    if parameter.default is None:
        return f"{kind}; optional"
    return kind if parameter.required else f"{kind}; by default {json.dumps(parameter.default, default=repr)}"
