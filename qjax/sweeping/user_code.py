"""The user's own code behind a sweep: so that a store notices an edit, and a cluster is sent what it cannot import."""

import dis
import functools
import hashlib
import sys
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import TypeGuard

import jax
import numpy as np

from qjax.backend.pointwise import is_traced
from qjax.core.late_parameters import without_late
from qjax.core.model import Model
from qjax.rules.watch import is_installed, package_of

_Seen = dict[int, tuple[int, object]]  # by id: a serial number, and the object, held so that its id is not used again


class UserCode:
    """The classes and functions from outside installed packages that a queue and a task lead to.

    A digest covers compiled code, and the values that it reaches through globals, closures and defaults. So it ignores
    comments and layout, and needs no source file. An installed package counts by name, unless it defines the model.

    Attributes:
        digests: of the "model" and the "task", where they have such code.
        modules: the imported modules in which that code was found.
    """

    def __init__(self, queue: Model, task: object) -> None:
        self.modules: set[ModuleType] = set()
        self.digests: dict[str, str] = {}
        self._own = {package_of(base) for base in type(queue).__mro__} - {"qjax", *sys.stdlib_module_names}
        classes = *type(queue).__mro__, *(type(value) for _, _, value in queue._walk())
        for name, root in {"model": classes, "task": task}.items():
            self._passed: _Seen = {}
            self._digested: _Seen = {}
            self._found: list[object] = []
            self._describe(root, self._passed)
            if self._found:
                self.digests[name] = _digest(repr(self._found).encode())

    def _describe(self, value: object, seen: _Seen) -> object:
        """Plain data that stands for the value, and is the same in every process.

        Objects are only `_passed` on the way to the user's code. From there on, all that is reached is `_digested`.
        """
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if isinstance(value, tuple):
            return [self._describe(x, seen) for x in value]
        if isinstance(value, set | frozenset):
            return [self._describe(x, seen) for x in sorted(value, key=repr)]
        if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
            array = np.asarray(value)
            contents = self._describe(array.tolist(), seen) if array.dtype == object else _digest(array.tobytes())
            return [array.shape, str(array.dtype), contents]
        if isinstance(value, type | FunctionType) and self._is_users(value):
            self._note_module(sys.modules.get(value.__module__))
            if seen is self._passed:
                self._found.append(self._describe(value, self._digested))
                return None
        if id(value) in seen:
            return seen[id(value)][0]
        seen[id(value)] = len(seen), value
        return self._describe(self._contents(value), seen)

    def _contents(self, value: object) -> object:
        match value:
            case list():
                return tuple(value)
            case dict():
                return tuple(value.items())
            case ModuleType():
                return value.__name__
            case type():
                return (value.__bases__, _members(value)) if self._is_users(value) else value.__qualname__
            case FunctionType():
                return self._function(value)
            case CodeType():
                steps = tuple((step.opname, _operand(value, step)) for step in dis.get_instructions(value))
                return steps, value.co_varnames[: value.co_argcount]
            case property():
                return value.fget
            case functools.cached_property():
                return value.func
        try:
            return getattr(value, "__wrapped__", None) or _pickled(value)
        except Exception:  # any object may refuse in its own way, as a lock or an open file does
            return type(value)

    def _function(self, function: FunctionType) -> object:
        closure = tuple(map(_held, function.__closure__ or ()))
        if not self._is_users(function):  # but it may hold code that is
            return function.__qualname__, getattr(function, "__wrapped__", closure)
        steps = list(_steps(function.__code__))
        used = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        reached = [function.__globals__.get(name) for name in used]
        attributes = [step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")]
        modules = [x for x in (*reached, *closure) if self._is_users_module(x)]
        for module in modules:
            self._note_module(module)
            inner = [vars(module).get(name) for name in attributes]
            reached += inner
            modules += [x for x in inner if self._is_users_module(x) and x not in modules]
        return function.__code__, function.__defaults__, function.__kwdefaults__, closure, tuple(reached)

    def _is_users(self, value: type | FunctionType) -> bool:
        if package_of(value) in self._own:
            return True
        if isinstance(value, FunctionType):
            return not is_installed(value.__code__.co_filename)
        module = sys.modules.get(value.__module__)
        if value.__module__ in ("builtins", "abc", "types"):  # where a class made by exec() or type() claims to be
            return any(isinstance(x, FunctionType) and self._is_users(x) for x in vars(value).values())
        return module is None or self._is_users_module(module)

    def _is_users_module(self, value: object) -> TypeGuard[ModuleType]:
        if not isinstance(value, ModuleType):
            return False
        package = value.__name__.partition(".")[0]
        if package in sys.stdlib_module_names:
            return False
        if package in self._own or package == "__main__":
            return True
        return not is_installed(vars(sys.modules.get(package, value)).get("__file__") or "")

    def _note_module(self, module: ModuleType | None) -> None:
        if self._is_users_module(module) and not is_installed(vars(module).get("__file__") or ""):
            self.modules.add(module)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _members(cls: type) -> tuple[tuple[str, object], ...]:
    """What a class defines, without what Python notes about it."""
    declared = {"parameters": without_late(cls.parameters)} if issubclass(cls, Model) else {}
    members = sorted((vars(cls) | declared).items())
    return tuple(x for x in members if isinstance(x[1], FunctionType) or not x[0].startswith(("__", "_abc_")))


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield from _steps(step.argval) if isinstance(step.argval, CodeType) else [step]


def _operand(code: CodeType, step: dis.Instruction) -> object:
    """Names and constants by value, since a docstring shifts their numbers."""
    return code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval


def _held(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _pickled(value: object) -> object:
    """What pickle would save of an object."""
    recipe = value.__reduce_ex__(4)
    return recipe if isinstance(recipe, str) else tuple(tuple(x) if isinstance(x, Iterator) else x for x in recipe)
