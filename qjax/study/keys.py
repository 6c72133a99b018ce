"""The keys that a table of a spec may have."""

from collections.abc import Mapping
from typing import NamedTuple

from qjax.core.names import require_known
from qjax.io.errors import brief


class Key(NamedTuple):
    example: str  # for messages
    types: tuple[type, ...] = ()  # that TOML may give its value; with none, the value is left to its reader to judge
    entries: type = object  # the type of each entry, if the value is a list
    required: bool = False

    def allows(self, value: object) -> bool:
        if self.types and type(value) not in self.types:
            return False
        return not isinstance(value, list) or all(isinstance(entry, self.entries) for entry in value)


def check_keys(table: Mapping[str, object], keys: Mapping[str, Key], subject: str = "it") -> None:
    """Raise for a key that is unknown or has the wrong type, and for a required one that is missing or empty."""
    for name, value in table.items():
        require_known("key", name, keys)
        if not keys[name].allows(value):
            raise ValueError(f"{name} cannot be {brief(value)}; write it as {keys[name].example}")
    if missing := [name for name, key in keys.items() if key.required and table.get(name) in (None, "", [], {})]:
        examples = " and ".join(keys[name].example for name in missing)
        raise ValueError(f"{subject} needs {' and '.join(missing)}, as in {examples}")
