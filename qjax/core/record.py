"""Immutable pytrees of checked, named parameters: the base of models and laws."""

import inspect
import typing
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self, dataclass_transform

import jax
import numpy as np

from qjax.core.display import record_html
from qjax.core.kinds import ANY_REAL, Choice, Count, Interval, Kind, Padded, Switch, WholeNumbers
from qjax.core.names import ArgumentError, require_known

REQUIRED: Any = inspect.Parameter.empty

# How often a class's rules have been seen to change. It is part of the pytree's structure, so nothing that was traced
# or compiled for an earlier edition is used again.
EDITIONS: dict[type, int] = {}

_PLAIN_KINDS = (int, Count()), (float, ANY_REAL), (bool, Switch()), (tuple[int, ...], WholeNumbers())

OTHER_HABITS = "scale", "rate"  # which other libraries give a law where qjax gives its mean


@dataclass(frozen=True)
class Parameter:
    """What a class declares about one parameter."""

    kind: Kind
    symbol: str = ""
    meaning: str = ""
    default: object = REQUIRED

    @property
    def required(self) -> bool:
        return self.default is REQUIRED

    def convert(self, name: str, value: object) -> Any:
        """The value as it is stored. A parameter whose default is None may be None."""
        return None if value is None and self.default is None else self.kind.convert(name, value)


def about(symbol: str, meaning: str, *, default: object = REQUIRED) -> Any:
    """Describe a parameter where it is declared. Its kind comes from the annotation."""
    return Parameter(Count(), symbol, meaning, default)


def _kind(name: str, annotation: object) -> Kind:
    for plain, kind in _PLAIN_KINDS:
        if annotation == plain:
            return kind
    if typing.get_origin(annotation) is Literal:
        return Choice(typing.get_args(annotation))
    for note in getattr(annotation, "__metadata__", ()):
        if isinstance(note, Kind):
            return note
    raise TypeError(
        f"annotate {name} as qjax.Rate, qjax.PositiveRate, qjax.Probability, qjax.Rates, qjax.CountLaw, "
        "qjax.TimeLaw, qjax.ArrivalProcess, float, int, bool, tuple[int, ...] or a Literal of options"
    )


def _hashable(value: Any) -> object:
    """The same for equal values, such as 1, 1.0 and an array with no axes. Larger arrays and tracers do not count."""
    if isinstance(value, str | Record):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not (
        isinstance(value, jax.core.Tracer) or value.ndim
    ):
        value = value.item()
    return value if isinstance(value, int | float) and value == value else None  # each NaN has a hash of its own


@dataclass_transform(frozen_default=True, field_specifiers=(about,))
class Record:
    """A class whose annotations are its parameters. Real ones are pytree leaves; counts and options are static.

    A parameter of a parameter has a dotted path, such as `"batch.mean"`.
    """

    parameters: ClassVar[dict[str, Parameter]] = {}
    __signature__: ClassVar[inspect.Signature]

    def __init_subclass__(cls) -> None:
        cls.parameters = dict(cls.parameters)
        for name, annotation in inspect.get_annotations(cls, eval_str=True).items():
            if ClassVar not in (annotation, typing.get_origin(annotation)):
                given, kind = vars(cls).get(name, REQUIRED), _kind(name, annotation)
                declared = given if isinstance(given, Parameter) else Parameter(kind, default=given)
                cls.parameters[name] = replace(declared, kind=kind)
        ordered = sorted(cls.parameters.items(), key=lambda item: not item[1].required)
        either = inspect.Parameter.POSITIONAL_OR_KEYWORD
        arguments = [inspect.Parameter(name, either, default=p.default) for name, p in ordered]
        cls.__signature__ = inspect.Signature(arguments)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten, cls._flatten)

    def __init__(self, *args: object, **values: object) -> None:
        title = type(self).__name__
        for name in values:
            if name in OTHER_HABITS and name not in self.parameters and "mean" in self.parameters:
                raise ArgumentError(f"{title} has no {name}; it is {title}({', '.join(self.parameters)})")
            require_known(f"{title} parameter", name, self.parameters)
        if 0 < len(args) <= len(self.parameters) and not values:
            values = dict(zip(self.__signature__.parameters, args, strict=False))
        elif args:
            values = self.__signature__.bind_partial(*args, **values).arguments
        if missing := [name for name, p in self.parameters.items() if p.required and name not in values]:
            raise ArgumentError(f"{title} needs a value for {', '.join(missing)}")
        vars(self).update({name: p.convert(name, values.get(name, p.default)) for name, p in self.parameters.items()})
        self._check()

    def _has_dense_blocks(self) -> bool:
        """Whether a compiled solver loops over whole matrices, rather than writing out their entries."""
        return any(isinstance(part, Record) and part._has_dense_blocks() for part in vars(self).values())

    def _check(self) -> None:
        """Raise if the parameters, each fine alone, do not go together."""

    def replace(self, **changes: object) -> Self:
        """A copy with some parameters changed, and checked.

        Args:
            changes: new values by name. Reach inside a law with `**{"batch.mean": 3}`.

        >>> import qjax
        >>> qjax.Gamma(mean=2, shape=3).replace(shape=5)
        Gamma(mean=2.0, shape=5.0)
        """
        record = self
        for path, value in sorted(changes.items(), key=lambda change: change[0].count(".")):
            checker = record.parameters.get(path) or record.kind_of(path)
            record = record._unchecked({path: checker.convert(path, value)})
            if (name := path.partition(".")[0]) != path:  # the law may now be stored in another form
                record = record._unchecked({name: record.parameters[name].convert(name, vars(record)[name])})
        record._check()
        return record

    def _unchecked(self, changes: Mapping[str, object]) -> Self:
        """A copy with values put in as they are, by path."""
        values = dict(vars(self))
        for path, value in changes.items():
            name, _, rest = path.partition(".")
            values[name] = values[name]._unchecked({rest: value}) if rest else value
        record = object.__new__(type(self))
        vars(record).update({name: values[name] for name in self.parameters})
        return record

    def _walk(self) -> Iterator[tuple[str, Kind, Any]]:
        """The path, kind and value of every parameter, each law followed by its own."""
        for name, parameter in self.parameters.items():
            value = vars(self)[name]
            yield name, parameter.kind, value
            if isinstance(value, Record):
                yield from ((f"{name}.{path}", kind, inner) for path, kind, inner in value._walk())

    def kind_of(self, path: str) -> Kind:
        """The kind of the parameter at `path`, or an error that offers the nearest name."""
        kinds = {path: kind for path, kind, _ in self._walk()}
        if path not in kinds and isinstance(law := vars(self).get(name := str(path).partition(".")[0]), Record):
            own = ", ".join(x for x in kinds if x.startswith(f"{name}.")) or name
            raise ArgumentError(f"there is no {path!r}, because {name} is {law!r}; there is {own}")
        require_known(f"{type(self).__name__} parameter", path, kinds)
        return kinds[path]

    def _reals(self) -> dict[str, Any]:
        """The real parameters by path: those that broadcast, and can be differentiated."""
        return {path: value for path, kind, value in self._walk() if isinstance(kind, Interval) and value is not None}

    walk, reals, unchecked = _walk, _reals, _unchecked  # their released names, which a subclass may use for its own

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; use .replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={vars(self)[name]!r}' for name in self.parameters)})"

    def _repr_html_(self) -> str:
        return record_html(self)

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, type(self)) or isinstance(self, type(other))) or not isinstance(other, Record):
            return NotImplemented
        pairs = [(vars(self)[name], vars(other)[name]) for name in self.parameters if name in other.parameters]
        return type(self).__name__ == type(other).__name__ and all(np.array_equal(a, b) for a, b in pairs)

    def __hash__(self) -> int:
        """A subclass of the same name may be equal to its base, so the parameters that it adds do not count."""
        name = type(self).__name__
        base = [cls for cls in type(self).__mro__ if cls.__name__ == name and issubclass(cls, Record)][-1]
        return hash((name, *(_hashable(vars(self)[parameter]) for parameter in base.parameters)))

    def _flatten(self) -> tuple[list[object], tuple[object, ...]]:
        """The children, and for each parameter its static value, or `...` if it is a child; then the edition."""
        children, statics = [], []
        for name, parameter in self.parameters.items():
            value = vars(self)[name]
            if parameter.kind.static and not isinstance(value, Padded):
                statics.append(value)
            else:
                statics.append(...)
                children.append(value)
        return children, (*statics, EDITIONS.get(type(self), 0))

    def _flatten_with_keys(self) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        children, statics = self._flatten()
        names = [name for name, static in zip(self.parameters, statics, strict=False) if static is ...]
        return [(jax.tree_util.GetAttrKey(name), child) for name, child in zip(names, children, strict=True)], statics

    @classmethod
    def _unflatten(cls, statics: tuple[object, ...], children: Iterable[object]) -> Self:
        record, rest = object.__new__(cls), iter(children)
        for name, static in zip(cls.parameters, statics, strict=False):
            vars(record)[name] = next(rest) if static is ... else static
        return record
