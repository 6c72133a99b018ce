"""The compiled batch of a sweep, and its fit to the hardware: small tiles on a CPU, one wide batch on each GPU.

A batch's arrays always have the same shape, and the number of points in use is an argument. So on a CPU one compile
serves every size of sweep, every choice of real axes and all their values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int

from qjax.backend.arrays import broadcasting
from qjax.backend.compiling import jit_with
from qjax.backend.shapes import Scalar
from qjax.backend.threads import cores
from qjax.backend.tiles import TILE, map_first_tiles
from qjax.core.lanes import split
from qjax.core.model import Model
from qjax.sweeping.task import TileTask

CPU_LANES = 32_768  # enough to hide the cost of a call, while the columns still fit the second-level cache
TRIAL_LANES = 1024  # of the batch that is compiled to learn how much of a GPU's memory a lane takes
MOST_LANES = 2**20  # far more than a GPU runs at once, so that a wider batch would gain nothing
FEEDERS = 2  # threads, so that one prepares a batch while the other's runs
MEMORY_SHARE = 0.25  # of a device, for each feeder's batch; the other half is left to the user and to XLA
ASSUMED_MEMORY = 2**31  # of a device that does not say; any GPU has this much

Index = Int[Array, ""]  # a number of lanes


class Batch(NamedTuple):
    """How one call is laid out: each of the `devices` has `lanes` lanes, and works through them `width` at a time."""

    lanes: int
    width: int
    devices: tuple[jax.Device, ...]

    @property
    def points(self) -> int:
        return self.lanes * len(self.devices)


@jit_with(static=("task", "batch"))
@broadcasting
def run_batch(
    task: TileTask,
    batch: Batch,
    template: Model,
    columns: Float[Array, "devices leaves lanes"],
    count: Index,
    tol: Scalar,
) -> dict[str, Array]:
    """The task's results in the first `count` lanes of each device, the devices on the first axis.

    `columns` runs over the devices, the leaves of `template` that vary, and the lanes.
    """

    def on_device(columns: Array, template: Model, count: Array, tol: Scalar) -> dict[str, Array]:
        leaves, tile = split(template)
        results = map_first_tiles(
            lambda x, tol: task(tile(x), tol), [()] * len(leaves), batch.width, columns[0], count, tol
        )
        return {name: x[None] for name, x in results.items()}

    if len(batch.devices) == 1:
        return on_device(columns, template, count, tol)
    mesh, own, shared = Mesh(np.array(batch.devices), "device"), PartitionSpec("device"), PartitionSpec()
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(own, *[shared] * 3), out_specs=own, check_vma=False)
    return sharded(columns, template, count, tol)


class Hardware(NamedTuple):
    """The devices of this process. `memory` is the bytes that each may use, or None if they are CPUs."""

    devices: tuple[jax.Device, ...]
    memory: int | None = None

    @property
    def threads(self) -> int:
        """How many threads it takes to keep the devices busy. The spare one works while another waits to be woken."""
        return cores() + 1 if self.memory is None else FEEDERS

    @property
    def most_points(self) -> int:
        """In one batch."""
        return (CPU_LANES if self.memory is None else MOST_LANES) * len(self.devices)

    @property
    def narrow_batch(self) -> Batch:
        """A batch that needs no sizing."""
        lanes, width = (CPU_LANES, TILE) if self.memory is None else (TRIAL_LANES, TRIAL_LANES)
        return Batch(lanes, width, self.devices)

    def batch_for(self, points: int, bytes_for: Callable[[Batch], int]) -> Batch:
        """The batch for up to so many points at once. `bytes_for` tells what a batch takes of one device's memory."""
        if self.memory is None:
            return self.narrow_batch
        fitting = int(MEMORY_SHARE * self.memory * TRIAL_LANES / bytes_for(self.narrow_batch))
        each = math.ceil(points / len(self.devices))
        # Both are powers of 2, so that sweeps of like sizes share a compile.
        widest, useful = 1 << max(fitting.bit_length() - 1, 0), 1 << (each - 1).bit_length()
        lanes = min(widest, max(useful, TRIAL_LANES), MOST_LANES)
        return Batch(lanes, lanes, self.devices)


def find_hardware() -> Hardware:
    """The device that `jax.default_device` names; else all the local ones of the platform it names, or of JAX's own."""
    chosen = jax.default_device.value
    devices = tuple(jax.local_devices(backend=chosen)) if chosen is None or isinstance(chosen, str) else (chosen,)
    if devices[0].platform == "cpu":
        return Hardware(devices)
    limits = [(device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY) for device in devices]
    return Hardware(devices, min(limits))
