"""Refusing a sweep that cannot fit in memory."""

import contextlib
from pathlib import Path

import psutil

_CONTAINER_LIMITS = Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USE_A_STORE = ", or use a store: --out NAME.zarr (in Python, store=)"


class SweepTooLarge(MemoryError, ValueError):
    """The results of a sweep would not fit in memory."""


def available_memory() -> int:
    """Bytes that this process could still take, within its container's limit if it has one."""
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()) - psutil.Process().memory_info().rss)
    return min(limits)


def require_memory(points: int, bytes_per_point: int, advice: str = _USE_A_STORE) -> None:
    """Raise `SweepTooLarge` unless so many points fit."""
    needed, available = points * bytes_per_point, available_memory()
    if needed > available:
        raise SweepTooLarge(
            f"a sweep of {points:,} points needs {needed / 2**30:,.1f} GiB of memory, and {available / 2**30:,.1f} GiB "
            f"are free; ask for fewer points, measures or gradients{advice}"
        )
