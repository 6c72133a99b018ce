"""Where JAX computes, and keeping its CPU within reach: callbacks need it, and so does work of many small steps."""

import contextlib
import functools
from collections.abc import Iterator

import jax

_ASKED = jax.config.values["jax_platforms"]  # what `JAX_PLATFORMS` lists, if it is set
_WITH_CPU = f"{_ASKED},cpu" if _ASKED and "cpu" not in _ASKED.split(",") else None


def keep_the_cpu() -> None:
    """Have JAX start its CPU too, though `JAX_PLATFORMS` leaves it out. The first that is listed stays the default."""
    if _WITH_CPU:
        jax.config.update("jax_platforms", _WITH_CPU)


@functools.cache
def default_platform() -> str:
    """JAX passes over a GPU that is not there, and the CPU that `keep_the_cpu` adds must not hide that."""
    platform = jax.default_backend()
    if platform == "cpu" and _WITH_CPU and jax.config.values["jax_platforms"] == _WITH_CPU:
        jax.local_devices(backend=_ASKED.partition(",")[0])  # it raises, and names the platforms that there are
    return platform


def on_cpu() -> bool:
    """Whether that is where JAX computes by default, be it for `jax.default_device`."""
    chosen = jax.default_device.value
    return (default_platform() if chosen is None else getattr(chosen, "platform", chosen)) == "cpu"


def _cpu() -> jax.Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX started before `keep_the_cpu` could act
        return None


def require_cpu() -> None:
    """For a callback, whose arguments JAX puts on its CPU. Without one it would fail only once the program runs."""
    if _cpu() is None:
        raise RuntimeError(
            "this work calls back to NumPy, and for that JAX needs its CPU; import qjax before JAX computes anything, "
            "or list the CPU last, as in JAX_PLATFORMS=cuda,cpu"
        )


@contextlib.contextmanager
def keeping_to_the_cpu() -> Iterator[None]:
    """For work of many small steps, at each of which an accelerator would wait for the host."""
    cpu = None if on_cpu() else _cpu()
    with contextlib.nullcontext() if cpu is None else jax.default_device(cpu):
        yield
