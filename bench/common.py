"""What the benchmarks share: timing, random points, and the peers' side of each comparison."""

import importlib.metadata
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from most_queue.theory.matrix.qbd import QBDSolver


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def describe_machine(*peers: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", *peers))
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def random_retrial_points(count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Points of RetrialVacation with all eight parameters random, and the load uniform from 0.05 to 0.95."""
    uniform = np.random.default_rng(seed).uniform
    λ, α = uniform(0.5, 2, count), uniform(0.5, 5, count)
    μ = λ * (λ + α) / (α * uniform(0.05, 0.95, count))
    return {
        "arrival_rate": λ,
        "service_rate": μ,
        "vacation_service_rate": μ * uniform(0, 1, count),
        "orbit_retrial_rate": α,
        "give_up_prob": uniform(0, 1, count),
        "full_vacation_prob": uniform(0, 1, count),
        "vacation_end_rate": uniform(0.1, 2, count),
        "working_vacation_end_rate": uniform(0.1, 2, count),
    }


def most_queue_mean(λ: float, μ: float, ν: float, α: float, q: float, p: float, θ: float, η: float) -> float:
    """RetrialVacation's mean size by most-queue, from the generator blocks that the paper prints."""
    up = np.diag([λ, 0, λ, 0, λ])
    down = np.zeros((5, 5))
    down[1, 2], down[2, 2], down[3, 4] = α, q * α, α
    local = np.array(
        [
            [-λ - θ, 0, 0, θ, 0],
            [0, -λ - η - α, λ, η, 0],
            [0, ν, -λ - η - ν - q * α, 0, η],
            [0, 0, 0, -λ - α, λ],
            [0, 0, 0, μ, -λ - μ],
        ]
    )
    bottom = local + np.diag([0, α, q * α, α, 0])
    bottom[4, :4] = p * μ, (1 - p) * μ, 0, 0
    solver = QBDSolver(up, local, down, bottom, up, down)
    solver.solve()
    spread = np.linalg.inv(np.eye(5) - solver.r)
    above = solver.pi1 @ spread
    return (above @ spread).sum() + above[2] + above[4] + solver.pi0[2] + solver.pi0[4]
