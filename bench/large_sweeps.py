"""Points a second and peak memory of large sweeps: in memory, into a store, and on Dask workers.

    python bench/large_sweeps.py [--points 1e6 1e7 1e8] [--modes memory store dask-1 dask-2] [--folder FOLDER]
    JAX_PLATFORMS=cuda python bench/large_sweeps.py --modes memory store

The sweep is that of sweeps/large-retrial.toml. Each run has a process of its own, and compiles before it is timed.
A Dask worker has one thread and, where the system allows, one core. Memory is the peak of the largest process.
"""

import argparse
import contextlib
import dataclasses
import logging
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
from common import describe_machine, in_new_process, peak_mib, seconds, sized

from qjax.study.spec import Spec
from qjax.study.spec_file import read_spec

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "tests"))  # for its cluster, which stays on 127.0.0.1

WORKERS = {"memory": 0, "store": 0, "dask-1": 1, "dask-2": 2}


def study(points: float) -> Spec:
    """The large spec, with its first axis stretched to give about so many points: a million for each value."""
    spec = read_spec(ROOT / "sweeps/large-retrial.toml")
    path, axis = next(iter(spec.grid.items()))
    stretched = dataclasses.replace(axis, num=max(round(points / 1e6), 1))
    return dataclasses.replace(spec, grid={**spec.grid, path: stretched}, engine="compiled")


def measure(mode: str, points: float, folder: Path | None) -> tuple[int, float, float]:
    """The points, seconds and peak memory of one run."""
    logging.getLogger("qjax").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory(dir=folder) as scratch, contextlib.ExitStack() as stack:
        client = start_cluster(stack, WORKERS[mode]) if WORKERS[mode] else None

        def run(points: float, name: str) -> int:
            return study(points).run(None if mode == "memory" else Path(scratch, name), client).status.size

        run(1e6, "warm.zarr")
        sizes = []
        time = seconds(lambda: sizes.append(run(points, "timed.zarr")))
        return sizes[0], time, max([peak_mib(), *(client.run(peak_mib).values() if client else ())])


def start_cluster(stack: contextlib.ExitStack, workers: int) -> Any:
    from loopback import local_client

    client = stack.enter_context(local_client(workers, threads=1))
    if hasattr(os, "sched_setaffinity"):
        for nanny, core in zip(client.cluster.workers.values(), os.sched_getaffinity(0), strict=False):
            for thread in Path(f"/proc/{nanny.pid}/task").iterdir():
                os.sched_setaffinity(int(thread.name), {core})
    return client


def describe_devices() -> str:
    return ", ".join(device.device_kind for device in jax.local_devices())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--points", type=float, nargs="+", default=sized([1e6, 1e7, 1e8], [1e6]))
    parser.add_argument("--modes", nargs="+", choices=WORKERS, default=sized(list(WORKERS), ["memory", "dask-1"]))
    parser.add_argument("--folder", type=Path, help="where the stores go; by default the system's temporary folder")
    args = parser.parse_args()

    print(f"{describe_machine('zarr')}; devices: {in_new_process(describe_devices)}\n")
    print("| mode | points | seconds | points a second | peak MiB |\n| --- | --- | --- | --- | --- |")
    for points in args.points:
        for mode in args.modes:
            size, time, peak = in_new_process(measure, mode, points, args.folder)
            print(f"| {mode} | {size:,} | {time:.2f} | {size / time:,.0f} | {peak:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
