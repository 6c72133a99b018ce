"""What a system's rules speak of: its variables, its states and its moves."""

import difflib
import enum
import math
import numbers
import re
import warnings
from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from qjax.backend.shapes import Integers
from qjax.core.names import PastLimit, unknown
from qjax.rules.table import MOST_STATES, Positions

PerState: TypeAlias = Any  # one value, or an array with one for each state


class _Unbounded(enum.Enum):
    UNBOUNDED = enum.auto()

    def __repr__(self) -> str:
        return "qjax.UNBOUNDED"


UNBOUNDED = _Unbounded.UNBOUNDED
"""The values 0, 1, 2, … of a `System`'s variable."""


class Move:
    """One way in which a `System` changes, from all the states in `s` at once.

    Args:
        rate: how often it happens. It may depend on the state and on any parameter, or be a clock.
        when: in which states it can. Like the new values, it may depend on the state, integers and options.
        name: makes `flow_<name>` a measure. Several moves may share one.
        new_values: by variable. Those left out keep their values. A batch may be added, as in `s.jobs + self.batch`.

    >>> import qjax
    >>> qjax.Move(2.0, name="repaired", machine="up")
    Move(2.0, when=True, name='repaired', machine='up')
    """

    __slots__ = ("name", "new_values", "rate", "when")

    def __init__(self, rate: PerState, when: PerState = True, name: str | None = None, **new_values: PerState) -> None:
        self.rate, self.when, self.name, self.new_values = rate, when, name, new_values

    def __repr__(self) -> str:
        arguments = {"when": self.when, "name": self.name} | self.new_values
        return f"Move({self.rate!r}, {', '.join(f'{name}={value!r}' for name, value in arguments.items())})"


@dataclass(frozen=True, eq=False)
class StateVariable:
    """A name and its `values`, in order. With None they are 0, 1, 2, …"""

    name: str
    values: range | np.ndarray | None

    @classmethod
    def checked(cls, name: object, given: object) -> "StateVariable":
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise ValueError(f"a variable's name must be a word that can follow `s.`, not {name!r}")
        if name in ("rate", "when", "name", "self"):
            raise ValueError(f"a variable cannot be called {name}, which is an argument of Move")
        if given is UNBOUNDED:
            return cls(name, None)
        if isinstance(given, enum.EnumType | np.ndarray) and getattr(given, "ndim", 1) == 1:
            given = given.tolist() if isinstance(given, np.ndarray) else list(given)
        if isinstance(given, str) or not isinstance(given, Sequence) or not given:
            forms = 'qjax.UNBOUNDED, a range or a tuple of labels such as ("up", "down")'
            raise ValueError(f"the values of {name} must be {forms}, with at least one value, not {given!r}")
        if given[MOST_STATES:]:
            raise PastLimit(
                f"{name} has {given.index(given[-1]) + 1:,} values, and a system may have {MOST_STATES:,} states; "
                "make it qjax.UNBOUNDED, and it is cut where it no longer matters"
            )
        if isinstance(given, range):
            return cls(name, given)
        if not all(isinstance(x, Hashable) for x in given) or len(set(given)) < len(given):
            raise ValueError(f"the values of {name} must be different, hashable labels, not {given!r}")
        alike = all(type(x) is str for x in given) or all(map(_is_number, given))
        return cls(name, np.array(given) if alike else np.fromiter(given, object))

    @property
    def size(self) -> float:
        return math.inf if self.values is None else len(self.values)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The values, unless they are numbers."""
        return tuple(self.values.tolist()) if isinstance(self.values, np.ndarray) and not self.is_number else ()

    @property
    def is_hidden(self) -> bool:
        """Whether it is one that a clock or a batch needs, and the system's author does not know."""
        return self.name.startswith("_")

    @property
    def is_number(self) -> bool:
        return not self.is_hidden and (not isinstance(self.values, np.ndarray) or self.values.dtype.kind in "biuf")

    def at(self, positions: Integers) -> np.ndarray:
        """The values, as a new array."""
        if isinstance(self.values, np.ndarray):
            return self.values[positions]
        if self.values is None or (self.values.start, self.values.step) == (0, 1):
            return positions.copy()
        return self.values.start + self.values.step * positions

    def positions(self, values: np.ndarray) -> Integers:
        """Where some values are among the variable's, or −1."""
        if isinstance(self.values, np.ndarray):
            found = np.full(values.shape, -1)
            for i in range(len(self.values)):
                found[values == self.values[i : i + 1].reshape(())] = i
            return found
        if values.dtype.kind not in "biuf":
            return np.full(values.shape, -1)
        start, step = (0, 1) if self.values is None else (self.values.start, self.values.step)
        if values.dtype.kind == "i" and (start, step) == (0, 1):
            return np.where(values < self.size, np.maximum(values, -1), -1)
        steps = (values.astype(float) - start) / step
        return np.where((steps >= 0) & (steps < self.size) & (steps % 1 == 0), steps, -1).astype(int)

    def __str__(self) -> str:
        """Its values, for a message."""
        if isinstance(self.values, np.ndarray):
            return ", ".join([*map(repr, self.values[:8].tolist()), *["…"] * (len(self.values) > 8)])
        return "0, 1, 2, …" if self.values is None else repr(self.values)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and not isinstance(value, enum.Enum)


def checked_variables(given: object) -> tuple[StateVariable, ...]:
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f"variables() must return a dict such as dict(waiting=qjax.UNBOUNDED), not {given!r}")
    return tuple(StateVariable.checked(name, values) for name, values in given.items())


class _Labels(np.ndarray):
    """A variable's labels in many states. A tuple is compared as one label, and a likely misspelling gets a warning.

    It is no error, since a label may exist only for some options.
    """

    variable: StateVariable | None = None

    def _equals(self, other: object) -> np.ndarray:
        if isinstance(other, str) and self.variable and other not in (labels := self.variable.labels):
            words = [x for x in labels if isinstance(x, str) and re.sub(r"\d", "", x) != re.sub(r"\d", "", other)]
            by_lowercase = {word.lower(): word for word in words}
            for near in difflib.get_close_matches(other.lower(), by_lowercase, 1, cutoff=0.75):
                message = f"{self.variable.name} is never {other!r}; did you mean {by_lowercase[near]!r}?"
                warnings.warn(message, stacklevel=3)
        whole = np.fromiter([other], object).reshape(()) if isinstance(other, tuple) else other
        return (np.asarray(self) == (np.asarray(whole) if isinstance(whole, _Labels) else whole)).view(_Numbers)

    def __eq__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return self._equals(other)

    def __ne__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return ~self._equals(other)


class _Numbers(np.ndarray):
    """Numbers or flags in many states, with Python's arithmetic where NumPy's would surprise.

    A product or a power that 64 bits cannot hold comes out as floats, and a sum of flags counts them.
    """

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: PerState, **options: PerState) -> PerState:  # type: ignore[override]
        of_flags = method == "__call__" and all(map(_is_flag, operands))
        operands = tuple(map(as_condition if of_flags and function in _LOGICAL else _unwrapped, operands))
        options = {name: tuple(map(_unwrapped, x)) if name == "out" else _unwrapped(x) for name, x in options.items()}
        if of_flags and function in (np.add, np.subtract):
            return function(*operands, dtype=int).view(_FlagCount if function is np.add else _Numbers)
        if function in (np.bitwise_and, np.bitwise_or) and _mixes_conditions_and_counts(operands):
            warnings.warn(_NO_BRACKETS, stacklevel=2)
        if type(result := getattr(function, method)(*operands, **options)) is not np.ndarray:
            return result
        if method == "__call__" and function in _GROWING and result.dtype.kind == "i":
            rough = _GROWING[function](np.asarray(operands[0], float), *operands[1:])
            result = rough if np.abs(rough).max(initial=0) >= 2.0**62 else result
        return result.view(_FlagCount if of_flags and function is np.multiply else _Numbers)

    def __array_function__(self, function: PerState, types: PerState, args: PerState, options: PerState) -> PerState:
        result = super().__array_function__(function, types, args, options)
        return result.view(_Numbers) if type(result) is np.ndarray and result.dtype.kind in "biuf" else result


class _FlagCount(_Numbers):
    """A sum of flags. As a condition it holds where some of them does."""


def as_condition(x: PerState) -> np.ndarray:
    return np.asarray(x, bool if isinstance(x, _FlagCount) else None)


def _is_flag(x: PerState) -> bool:
    return isinstance(x, bool | _FlagCount) or getattr(x, "dtype", None) == np.dtype(bool)


_LOGICAL = np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert
_GROWING: dict[np.ufunc, np.ufunc] = {np.left_shift: np.ldexp}
_GROWING |= {function: function for function in (np.multiply, np.power, np.square)}


_NO_BRACKETS = "& or | joins a condition to a number; put brackets round each comparison, as in (s.a > 0) & (s.b < 2)"


def _mixes_conditions_and_counts(operands: Sequence[PerState]) -> bool:
    """Python reads `(s.a > 0) & s.b < 2` as `((s.a > 0) & s.b) < 2`. A number that is only 0 or 1 may be a flag."""
    arrays = [np.asarray(x) for x in operands]
    return any(x.dtype == bool for x in arrays) and any(((x < 0) | (x > 1)).any() for x in arrays)


def _unwrapped(x: PerState) -> PerState:
    return x.view(np.ndarray) if isinstance(x, _Numbers) else x


class States:
    """The `s` of a rule: an array for each variable, over many states. `s["first"]` is `s.first`."""

    def __init__(
        self, variables: Sequence[StateVariable], positions: Positions, *, floats: Container[str] = ()
    ) -> None:
        for variable, row in zip(own_variables(variables), positions, strict=False):
            values = variable.at(row)
            if not variable.is_number:
                values = values.view(_Labels)
                vars(values).update(variable=variable)
            else:
                as_floats = variable.name in floats and values.dtype.kind == "i"
                values = (values.astype(float) if as_floats else values).view(_Numbers)
            values.flags.writeable = False
            vars(self)[variable.name] = values

    def __getattr__(self, name: str) -> np.ndarray:
        raise AttributeError(unknown("variable", name, vars(self)))

    def __getitem__(self, name: str) -> np.ndarray:
        return getattr(self, name)


def name_values(variables: Sequence[StateVariable], state: Integers) -> str:
    """One state, for a message."""
    pairs = zip(own_variables(variables), state, strict=False)
    return ", ".join(f"{variable.name}={variable.at(np.array([i])).tolist()[0]!r}" for variable, i in pairs)


def own_variables(variables: Sequence[StateVariable]) -> list[StateVariable]:
    """Those that are not hidden. They come first."""
    return [variable for variable in variables if not variable.is_hidden]
