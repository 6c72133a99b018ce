"""Queueing models solved exactly, in differentiable JAX.

Importing qjax switches JAX to float64, unless `JAX_ENABLE_X64` is set.
"""

import os

import jax

from qjax import models
from qjax._version import __version__
from qjax.chains.chain import Chain
from qjax.core.kinds import PositiveRate, Probability, Rate
from qjax.core.laws import Deterministic, Geometric
from qjax.core.model import Model
from qjax.core.solution import Solution
from qjax.core.status import Status

# This has to be global: under a user's jit, inputs are rounded before any scoped setting could act.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = [
    "Chain",
    "Deterministic",
    "Geometric",
    "Model",
    "PositiveRate",
    "Probability",
    "Rate",
    "Solution",
    "Status",
    "__version__",
    "models",
]
