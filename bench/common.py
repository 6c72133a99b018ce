"""What the benchmarks share: timing, sizes, and a description of the machine."""

import importlib.metadata
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def sized(full: T, tiny: T) -> T:
    """With the variable BENCH_TINY set, as in the tests, a benchmark only shows that it runs."""
    return tiny if os.environ.get("BENCH_TINY") else full


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_of(work: Callable[[], object], times: int = sized(3, 1)) -> float:
    return min(seconds(work) for _ in range(times))


def import_jax() -> float:
    """The seconds of a whole process that does nothing else."""
    return seconds(lambda: subprocess.run([sys.executable, "-c", "import jax"], check=True))


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(function: Any, *arguments: Any) -> Any:
    """So that memory is measured afresh, and the calling process holds none of a GPU's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def describe_machine(*peers: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", *peers))
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def readable(time: float) -> str:
    scale, unit = next((x for x in [(1, "s"), (1e-3, "ms"), (1e-6, "µs")] if time >= x[0]), (1e-9, "ns"))
    return f"{time / scale:.3g} {unit}"
