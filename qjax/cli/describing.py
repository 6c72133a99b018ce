"""What `qjax models` prints."""

import inspect
import json

from qjax.cli.terminal import note, show_heading, show_prose, show_words
from qjax.core.laws import LawOfCounts
from qjax.core.model import Model
from qjax.core.record import Parameter
from qjax.io.catalogue import BUILT_IN
from qjax.io.parameters import LAW_FORMS


def list_models() -> None:
    show_heading("Models")
    show_words({"model": list(BUILT_IN), "what it is": [_story(model)[0] for model in BUILT_IN.values()]})
    note("\n`qjax models MODEL` gives a model's parameters, measures and stability condition.")


def describe_model(model: type[Model]) -> None:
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
    show_words({"measure": list(model.measures), "meaning": list(model.measures.values())})
    default, *others = model.methods
    print()
    show_prose(f"Stability: {model.stability}")
    show_prose(f"Methods: {', '.join([f'{default} (default)', *others])}")


def _story(model: type[Model]) -> list[str]:
    """The paragraphs of the model's docstring."""
    return [" ".join(paragraph.split()) for paragraph in (inspect.getdoc(model) or "").split("\n\n")]


def _values(parameter: Parameter) -> str:
    """What the parameter may be, as a spec writes it."""
    kind = f"a law on 1, 2, … such as {LAW_FORMS}" if isinstance(parameter.kind, LawOfCounts) else str(parameter.kind)
    return kind if parameter.required else f"{kind}; by default {json.dumps(parameter.default, default=repr)}"
