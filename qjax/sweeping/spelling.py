"""Parameter values as text, in full: two values are spelled alike only if they are equal."""

from typing import Any

from qjax.core.laws import Listed
from qjax.core.record import Record


def spelled(value: Any) -> str:
    """Like `repr`, but no array is abbreviated and no number rounded."""
    if isinstance(value, Listed):
        return spelled(value.probabilities)
    if isinstance(value, Record):
        fields = ", ".join(f"{name}={spelled(getattr(value, name))}" for name in value.parameters)
        return f"{type(value).__name__}({fields})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spelled, value))}]"
    return repr(value.tolist() if hasattr(value, "tolist") else value)
