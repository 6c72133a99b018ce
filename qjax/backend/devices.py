"""Fitting a compiled batch to the hardware: small tiles on a CPU, and on each GPU one that is as wide as fits."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from qjax.backend.platforms import on_cpu
from qjax.backend.threads import cores
from qjax.backend.tiles import TILE

CPU_LANES = 32_768  # enough to hide the cost of a call, while the columns still fit the second-level cache
TRIAL_LANES = 1024  # of the batch that is compiled to learn how much of a GPU's memory a lane takes
MOST_LANES = 2**20  # far more than a GPU runs at once, so that a wider batch would gain nothing
FEEDERS = 2  # threads, so that one prepares a batch while the other's runs
MEMORY_SHARE = 0.25  # of a device, for each feeder's batch; the other half is left to the user and to XLA
ASSUMED_MEMORY = 2**31  # of a device that does not say; any GPU has this much


class Batch(NamedTuple):
    """How one call is laid out: each of the `devices` has `lanes` lanes, and works through them `width` at a time."""

    lanes: int
    width: int
    devices: tuple[jax.Device, ...]

    @property
    def points(self) -> int:
        return self.lanes * len(self.devices)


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

    def narrow_batch(self, cpu_lanes: int = CPU_LANES) -> Batch:
        """A batch that needs no sizing."""
        lanes, width = (cpu_lanes, min(TILE, cpu_lanes)) if self.memory is None else (TRIAL_LANES, TRIAL_LANES)
        return Batch(lanes, width, self.devices)

    def batch_for(self, points: int, narrow: Batch, its_bytes: Callable[[], int]) -> Batch:
        """The batch for up to so many points at once, given what a `narrow` one takes of one device's memory."""
        if self.memory is None:
            return narrow
        fitting = int(MEMORY_SHARE * self.memory * narrow.lanes / its_bytes())
        each = math.ceil(points / len(self.devices))
        # Both are powers of 2, so that calls of like sizes share a compile.
        widest, useful = 1 << max(fitting.bit_length() - 1, 0), 1 << (each - 1).bit_length()
        lanes = min(widest, max(useful, narrow.lanes), MOST_LANES)
        return Batch(lanes, lanes, self.devices)


def find_hardware() -> Hardware:
    """The device that `jax.default_device` names; else all the local ones of the platform it names, or of JAX's own."""
    chosen = jax.default_device.value
    devices = tuple(jax.local_devices(backend=chosen)) if chosen is None or isinstance(chosen, str) else (chosen,)
    if on_cpu():
        return Hardware(devices)
    limits = [(device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY) for device in devices]
    return Hardware(devices, min(limits))
