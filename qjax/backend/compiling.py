"""How hard XLA works on qjax's own programs for a CPU. Its defaults spend seconds that the code never earns back.

A GPU keeps the defaults.
"""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax

from qjax.backend.platforms import on_cpu

Result = TypeVar("Result")
Options = tuple[tuple[str, bool | int], ...]

_OLDER_XLA = jax.__version_info__ < (0, 11)
_LIGHT_LLVM = ("xla_backend_optimization_level", 1)  # it still vectorises
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
_PLAIN_EMITTER = ("xla_cpu_use_fusion_emitters", False)  # only the older XLA has it; it compiles in half the time

# Lighter options would slow dense blocks by a tenth, and in the older XLA the slopes of any tile too.
FOR_DENSE_BLOCKS: Options = (_WIDE_VECTORS,)
FOR_TILES: Options = (_WIDE_VECTORS,) if _OLDER_XLA else (_WIDE_VECTORS, _LIGHT_LLVM)
FOR_SMALL_STEPS: Options = (_WIDE_VECTORS, _LIGHT_LLVM, *[_PLAIN_EMITTER] * _OLDER_XLA)


class Jitted(Generic[Result]):
    """A function under `jax.jit`, with some options on a CPU. Only `plain`, which has none, can be traced further."""

    def __init__(self, function: Callable[..., Result], options: Options, static: tuple[str, ...]) -> None:
        self._options = options
        self._jit = functools.cache(lambda x: jax.jit(function, static_argnames=static, compiler_options=dict(x)))
        self.plain = self._jit(())

    def __call__(self, *arguments: object) -> Result:
        return self.under(self._options)(*arguments)

    def under(self, options: Options) -> jax.stages.Wrapped:
        return self._jit(options) if on_cpu() else self.plain


def jit_with(options: Options = (), static: tuple[str, ...] = ()) -> Callable[[Callable[..., Result]], Jitted[Result]]:
    return lambda function: Jitted(function, options, static)
