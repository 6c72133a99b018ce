"""Noticing, in microseconds, that something which a user's class can read may have changed.

A watch holds every object that the class's code leads to, and what each of them held. It errs towards an alarm, after
which the caller reads the rules again, and so learns whether they compute anything else. Code that leads out of the
heap, as to a file or the environment, is *open*: no alarm would come, so its rules must be tried at each call.
"""

import abc
import array
import builtins
import contextlib
import dis
import functools
import gc
import inspect
import itertools
import operator
import site
import sys
import sysconfig
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType

import jax
import numpy as np

from qjax.core.record import Record

MOST_WATCHED = 20_000  # objects; with more, reading the rules again is as quick as looking at them all

_FIXED: tuple[type, ...] = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    CodeType,
    np.generic,
    np.ufunc,
    jax.Array,
)
_FIXED += (inspect.Signature,)  # JAX's functions hold their own
_WRAPPERS: tuple[type, ...] = type(jax.jit(abs)), jax.custom_jvp, jax.custom_vjp
_NOTES = frozenset(  # what Python notes about a class or a module
    """
    __abstractmethods__ __annotate_func__ __annotations__ __builtins__ __dataclass_fields__ __dataclass_params__
    __dict__ __loader__ __orig_bases__ __signature__ __spec__ __weakref__ _abc_impl
    """.split()  # noqa: SIM905
)
_PURE = frozenset(  # packages whose functions read nothing but their arguments,
    """
    _abc _bisect _collections _functools _heapq _operator abc bisect builtins cmath collections copy dataclasses enum
    fractions functools heapq itertools jax jaxlib math numbers numpy operator qjax scipy statistics types typing
    """.split()  # noqa: SIM905
)
_IMPURE = frozenset(  # but for those with these names
    """
    __import__ config eval exec fromfile fromregex genfromtxt input io lib load loadmat loadtxt memmap open random
    """.split()  # noqa: SIM905
)

_LIBRARIES = "qjax.", "jax.", "contextlib", "abc"
_IMPORT = dis.opmap["IMPORT_NAME"]
_new_stamp = itertools.count().__next__


@functools.cache
def is_installed(file: str) -> bool:
    """Whether a file is Python's or an installed package's, and so not the user's own."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders += [folder for package in (sys.modules["qjax"], jax, np) for folder in package.__path__]
    if not Path(file).is_absolute():
        return file.startswith("<frozen")
    return any(Path(file).resolve().is_relative_to(Path(folder).resolve()) for folder in folders)


def package_of(value: type | Callable[..., object]) -> str:
    return str(value.__module__).partition(".")[0]


@functools.cache
def users_bases(cls: type) -> tuple[type, ...]:
    """Those of a model's classes that were written outside qjax."""
    return tuple(base for base in cls.__mro__ if package_of(base) != "qjax" and base not in (abc.ABC, object))


def is_users_class(cls: type) -> bool:
    return bool(users_bases(cls))


def warn_the_user(message: str) -> None:
    """A warning that points to the user's own line."""
    level = 1
    while sys._getframe(level).f_back and sys._getframe(level).f_globals.get("__name__", "").startswith(_LIBRARIES):
        level += 1
    warnings.warn(message, stacklevel=level + 1)


class Watch:
    """Over one class, for all its integers and options.

    Attributes:
        alarm: a stamp that changes whenever something that the class leads to is seen to have changed.
        visit: one that changes at each look, if its code is open.
    """

    def __init__(self, cls: type) -> None:
        self._cls, self._snapshot = cls, _Snapshot(cls)
        self.alarm = self.visit = _new_stamp()

    @property
    def is_open(self) -> bool:
        return self._snapshot.is_open

    def look(self) -> None:
        if self._has_changed():
            self.alarm = _new_stamp()
        if self.is_open:
            self.visit = _new_stamp()

    @contextlib.contextmanager
    def calling_rules(self) -> Iterator[None]:
        """What the rules change by running, such as a cache of their own, is no alarm."""
        if self._snapshot.is_whole and self._has_changed():
            self.alarm = _new_stamp()
        try:
            yield
        finally:
            if self._snapshot.is_whole:
                self._has_changed()

    def _has_changed(self) -> bool:
        """Since this was last asked."""
        if changed := self._snapshot.differs():
            self._snapshot = _Snapshot(self._cls)
        return changed


watch_of: Callable[[type], Watch] = functools.lru_cache(maxsize=1024)(Watch)


class _Snapshot:
    """All that a class leads to, as it is now. In a module only the names that the code mentions count."""

    def __init__(self, cls: type) -> None:
        self._classes, self.is_open = users_bases(cls), False
        self._own = set(map(package_of, self._classes)) - sys.stdlib_module_names  # they may be installed
        self._holders, self._buffers = list[object](), list[object]()
        self._spaces, self._names = list[Mapping[str, object]](), list[str]()
        seen, waiting = dict[int, object](), list[object](self._classes)
        while waiting and len(seen) <= MOST_WATCHED:
            if id(value := waiting.pop()) not in seen and not isinstance(value, _FIXED):
                seen[id(value)] = value
                waiting += self._note(value)
        self.is_whole = not waiting
        self._keyed = [holder for holder in self._holders if isinstance(holder, dict)]
        self._held, self._contents = self._references(), self._checksums()

    def differs(self) -> bool:
        if not self.is_whole or len(now := self._references()) != len(self._held):
            return True
        return any(map(operator.is_not, now, self._held)) or self._checksums() != self._contents

    def _references(self) -> list[object]:
        named = [space.get(name) for space, name in zip(self._spaces, self._names, strict=True)]
        return [*gc.get_referents(*self._holders), *named, *(key for holder in self._keyed for key in holder)]

    def _checksums(self) -> list[object]:
        arrays = map(np.asarray, self._buffers)
        return [
            (x.shape, zlib.crc32(x.tobytes() if x.dtype.hasobject else x.ravel("K").view("B").data)) for x in arrays
        ]

    def _note(self, value: object) -> Iterable[object]:
        """Start to watch a value. Returns what it leads to."""
        if isinstance(value, np.ndarray | bytearray | array.array):
            self._buffers.append(value)
            return np.ravel(value).tolist() if getattr(value, "dtype", None) == np.dtype(object) else ()
        if isinstance(value, FunctionType):
            return self._note_function(value)
        if isinstance(value, ModuleType):
            if not self._is_users(value.__name__):
                return self._note_installed(value.__name__)
            return self._note_members(vars(value)) if value.__name__ != "__main__" else ()
        if isinstance(value, type):
            if value not in self._classes and not self._is_users(value.__module__):
                return self._note_installed(f"{value.__module__}.{value.__name__}")
            members = gc.get_referents(vars(value))[0]
            return [*value.__bases__, *self._note_members(members, "parameters" if issubclass(value, Record) else "")]
        if isinstance(value, BuiltinFunctionType):
            self._note_installed(f"{value.__module__ or 'builtins'}.{value.__name__}")
            return () if isinstance(value.__self__, ModuleType) else [value.__self__]
        if isinstance(value, _WRAPPERS):  # the rest of it is JAX's caches, which lead to all that has been traced
            return self._note_names(vars(value), ("__wrapped__", "fun", "jvp", "fwd", "bwd"))
        self._holders.append(value)
        return [type(value), *gc.get_referents(value)]

    def _note_installed(self, path: str) -> tuple[()]:
        """A module, class or function that is not followed further."""
        package, *rest = path.split(".")
        self.is_open |= package not in _PURE or (package != "qjax" and not _IMPURE.isdisjoint(rest[-1:]))
        return ()

    def _note_members(self, members: dict[str, object], but: str = "") -> list[object]:
        self._holders.append(members)
        return [x for name, x in members.items() if name not in _NOTES and name != but]

    def _note_function(self, function: FunctionType) -> list[object]:
        held = [function.__closure__, function.__defaults__, function.__kwdefaults__, vars(function)]
        if package_of(function) not in self._own and is_installed(function.__code__.co_filename):
            wrapped = getattr(function, "__wrapped__", None)
            self._note_installed(f"{function.__globals__.get('__name__')}.{function.__name__}")
            return [wrapped]
        self._holders.append(function)
        names = set(_names_in(function.__code__))
        own = set(_globals_in(function.__code__))  # an attribute's name may be a global's too, by chance
        if not names.isdisjoint(("globals", "eval", "__globals__", "f_globals")):
            own = names = names | function.__globals__.keys()
        found = self._note_names(function.__globals__, own)
        found += self._note_names(vars(builtins), (own - function.__globals__.keys()) & vars(builtins).keys())
        package, imports = function.__globals__.get("__package__"), set(_imports_in(function.__code__))
        paths = [path for name in names if imports for path in (name, name.partition(".")[0], f"{package}.{name}")]
        self.is_open |= not all(self._is_users(x) or x.partition(".")[0] in _PURE for x in imports)
        reached = *found, *map(sys.modules.get, paths), *gc.get_referents(*function.__closure__ or ())
        modules = [*{x for x in reached if isinstance(x, ModuleType)}]
        for module in modules:
            found += (inner := self._note_names(vars(module), names & {*vars(module), *_IMPURE}))
            modules += {x for x in inner if isinstance(x, ModuleType) and x not in modules}
        return [*held, *found, *modules]

    def _note_names(self, space: Mapping[str, object], names: Iterable[str]) -> list[object]:
        names = list(names)
        self._spaces += [space] * len(names)
        self._names += names
        return [space.get(name) for name in names]

    def _is_users(self, module: str) -> bool:
        package = str(module).partition(".")[0]
        if package in self._own or package == "__main__":
            return True
        file = getattr(sys.modules.get(package), "__file__", None)
        return package not in sys.stdlib_module_names and not is_installed(file or "")


def _imports_in(code: CodeType) -> Iterator[str]:
    """The modules that some code imports as it runs."""
    if _IMPORT in code.co_code[::2]:
        yield from (step.argval for step in dis.get_instructions(code) if step.opcode == _IMPORT)
    for constant in code.co_consts:
        yield from _imports_in(constant) if isinstance(constant, CodeType) else ()


@functools.lru_cache(maxsize=4096)
def _globals_in(code: CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _globals_in(constant))
    return *(
        x.argval for x in dis.get_instructions(code) if x.opname.endswith(("_GLOBAL", "_NAME", "_GLOBALS"))
    ), *inner


def _names_in(code: CodeType) -> Iterator[str]:
    """The names that some code mentions, and its strings, which `getattr` may take."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str) and constant.isidentifier():
            yield constant
