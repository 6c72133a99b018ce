"""The mean level of a quasi-birth-death process by the other libraries, and by the obvious JAX program."""

import jax
import jax.numpy as jnp
import numpy as np
from line_solver.api.mam import ldqbd, qbd_R_logred
from line_solver.api.qsys import qsys_mapg1k
from most_queue.theory.matrix.qbd import QBDSolver
from problems import Blocks, wearing_blocks

IN_SERVICE = np.array([0, 0, 1, 0, 1.0])  # by phase of RetrialVacation


def most_queue_mean(blocks: Blocks, extra: np.ndarray | None = None) -> float:
    """The mean of the level plus, in each phase, its `extra` customers."""
    down, local, up, local0 = blocks
    solver = QBDSolver(up, local, down, local0, up, down)
    solver.solve()
    spread = np.linalg.inv(np.eye(len(up)) - solver.r)
    above = solver.pi1 @ spread
    return (above @ spread).sum() + (0 if extra is None else (above + solver.pi0) @ extra)


def line_mean(blocks: Blocks, extra: np.ndarray | None = None) -> float:
    down, local, up, local0 = blocks
    rate = qbd_R_logred(down, local, up, tol=1e-12)
    spread, bottom = np.linalg.inv(np.eye(len(up)) - rate), local0 + rate @ down
    bottom[:, 0] = spread.sum(axis=1)
    shares = np.linalg.solve(bottom.T, np.eye(len(up))[0]) @ spread
    return (shares @ spread).sum() - 1 + (0 if extra is None else shares @ extra)


def line_crowded_mean(λ: float, μ: float, wear: float, repair: float, impatience: float, capacity: int) -> float:
    (down, local, up, local0), leaving = wearing_blocks(λ, μ, wear, repair), impatience * np.eye(5)
    within = [local0, *(local - n * leaving for n in range(1, capacity)), local + up - capacity * leaving]
    result = ldqbd([up] * capacity, within, [down + n * leaving for n in range(1, capacity + 1)])
    return result.pi @ np.arange(capacity + 1)


def line_finite_mean(λ: float, time: float, joining: float, capacity: int) -> float:
    return qsys_mapg1k([[-λ * joining]], [[λ * joining]], {"type": "det", "d": time}, capacity)["meanQueueLength"]


@jax.jit
@jax.vmap
def obvious_jax_mean(down: jax.Array, local: jax.Array, up: jax.Array, local0: jax.Array) -> jax.Array:
    """RetrialVacation by cyclic reduction on 5 × 5 arrays."""

    def halve(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        down, local, up, first = state
        falls, rises = jnp.split(jnp.linalg.solve(-local, jnp.hstack([down, up])), 2, axis=1)
        return down @ falls, local + up @ falls + down @ rises, up @ rises, first + up @ falls

    first = jax.lax.while_loop(lambda state: state[2].max() > 1e-14, halve, (down, local, up, local))[3]
    rate = jnp.linalg.solve(-first.T, up.T).T
    spread = jnp.linalg.inv(jnp.eye(5) - rate)
    bottom = (local0 + rate @ down).at[:, 0].set(spread.sum(axis=1))
    shares = jnp.linalg.solve(bottom.T, jnp.eye(5)[0]) @ spread
    return (shares @ spread).sum() - 1 + shares @ IN_SERVICE
