"""Queueing models solved exactly, in differentiable JAX.

Importing qjax switches JAX to float64, unless `JAX_ENABLE_X64` is set. It adds the CPU to a `JAX_PLATFORMS`
that lacks it.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

import jax

from qjax import models
from qjax._version import __version__
from qjax.analysis.chain import Chain
from qjax.analysis.system import System
from qjax.backend.platforms import keep_the_cpu
from qjax.core.distributions.arrivals import MAP, MMPP
from qjax.core.distributions.clocks import ArrivalProcess, TimeLaw
from qjax.core.distributions.counts import CountLaw, Deterministic, Geometric
from qjax.core.distributions.general import Empirical, LogNormal, Uniform, Weibull
from qjax.core.distributions.times import Exponential, Gamma, PhaseType
from qjax.core.distributions.two_moments import TwoMoments
from qjax.core.kinds import PositiveRate, Probability, Rate, Rates
from qjax.core.model import Model
from qjax.core.names import unknown
from qjax.core.solution import Solution
from qjax.core.status import Status
from qjax.core.steps import Steps
from qjax.core.time_distribution import TimeDistribution
from qjax.rules.chain.declaration import expectation
from qjax.rules.system.variables import UNBOUNDED, Move

if TYPE_CHECKING:
    from qjax import plot
    from qjax.equilibria.equilibrium import equilibrium
    from qjax.equilibria.result import Equilibrium
    from qjax.fitting.fit import Fit, fit_arrivals, fit_time
    from qjax.io.read.scenarios import read_points
    from qjax.io.write.formats import write_table
    from qjax.optimize.minimize import minimize, trade_off
    from qjax.optimize.optimum import Optimum
    from qjax.policies.control import control
    from qjax.policies.result import Control
    from qjax.simulation.result import Simulation
    from qjax.simulation.simulate import simulate
    from qjax.staffing.staff import staff
    from qjax.sweeping.samples import LatinHypercube, Sobol
    from qjax.sweeping.sweep import sweep

# This has to be global: under a user's jit, inputs are rounded before any scoped setting could act.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
keep_the_cpu()

__all__ = [
    "MAP",
    "MMPP",
    "UNBOUNDED",
    "ArrivalProcess",
    "Chain",
    "Control",
    "CountLaw",
    "Deterministic",
    "Empirical",
    "Equilibrium",
    "Exponential",
    "Fit",
    "Gamma",
    "Geometric",
    "LatinHypercube",
    "LogNormal",
    "Model",
    "Move",
    "Optimum",
    "PhaseType",
    "PositiveRate",
    "Probability",
    "Rate",
    "Rates",
    "Simulation",
    "Sobol",
    "Solution",
    "Status",
    "Steps",
    "System",
    "TimeDistribution",
    "TimeLaw",
    "TwoMoments",
    "Uniform",
    "Weibull",
    "__version__",
    "control",
    "equilibrium",
    "expectation",
    "fit_arrivals",
    "fit_time",
    "minimize",
    "models",
    "plot",
    "read_points",
    "simulate",
    "staff",
    "sweep",
    "trade_off",
    "write_table",
]

_IMPORTED_ON_USE = {  # they bring in xarray, pandas and optax
    "Equilibrium": "qjax.equilibria.result",
    "Control": "qjax.policies.result",
    "Fit": "qjax.fitting.fit",
    "LatinHypercube": "qjax.sweeping.samples",
    "Optimum": "qjax.optimize.optimum",
    "Simulation": "qjax.simulation.result",
    "Sobol": "qjax.sweeping.samples",
    "equilibrium": "qjax.equilibria.equilibrium",
    "control": "qjax.policies.control",
    "fit_arrivals": "qjax.fitting.fit",
    "fit_time": "qjax.fitting.fit",
    "minimize": "qjax.optimize.minimize",
    "read_points": "qjax.io.read.scenarios",
    "simulate": "qjax.simulation.simulate",
    "staff": "qjax.staffing.staff",
    "sweep": "qjax.sweeping.sweep",
    "trade_off": "qjax.optimize.minimize",
    "write_table": "qjax.io.write.formats",
}


_WRITTEN_AS = {
    "erlang": "Gamma(mean, shape), with a whole shape",
    "hyperexponential": "TwoMoments(mean, scv), with an scv above 1, or a PhaseType",
    "hypoexponential": "PhaseType(initial, generator)",
    "coxian": "PhaseType(initial, generator)",
}


def __getattr__(name: str) -> Any:
    if name == "plot":  # it brings in matplotlib
        return importlib.import_module("qjax.plot")
    if name.lower() in _WRITTEN_AS:
        raise AttributeError(f"qjax has no {name}; that law is qjax.{_WRITTEN_AS[name.lower()]}")
    if name not in _IMPORTED_ON_USE:
        raise AttributeError(unknown("name in qjax", name, __all__))
    return getattr(importlib.import_module(_IMPORTED_ON_USE[name]), name)


def __dir__() -> list[str]:
    return __all__
