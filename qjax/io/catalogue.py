"""Models by name."""

from qjax import models
from qjax.core.model import Model
from qjax.core.names import require_known

BUILT_IN: dict[str, type[Model]] = {name: getattr(models, name) for name in models.__all__}


def find_model(name: str) -> type[Model]:
    """The model that a spec or a command names."""
    require_known("model", name, BUILT_IN)
    return BUILT_IN[name]
