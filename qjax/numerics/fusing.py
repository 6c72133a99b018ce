"""Compiling the work on a tile, loops and all, into a single CPU kernel.

Left alone, JAX 0.10 launches each of the many small operations apart, and is three times slower. The attributes that
prevent it are not documented, so a test checks that they still have their effect.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

# What XLA can put inside such a kernel. Library calls cannot go there, and a large reduction becomes one.
_PLAIN = """
    abs add add_any and asinh broadcast_in_dim ceil clamp concatenate convert_element_type copy cosh div dynamic_slice
    dynamic_update_slice eq exp expm1 floor ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg
    not or pad pow reshape rev rsqrt select_n sign sinh slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack closed_call cond custom_jvp_call custom_linear_solve jit scan while
""".split()  # noqa: SIM905
_REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"})
_LARGEST_REDUCTION = 2048


def _fusible(jaxpr: Any) -> bool:
    def fusible(equation: Any) -> bool:
        name = equation.primitive.name
        if name in _REDUCTIONS:
            return equation.invars[0].aval.size <= _LARGEST_REDUCTION
        inner = equation.params["jaxprs"] if name == "custom_linear_solve" else jaxprs_in_params(equation.params)
        return name in _PLAIN and all(_fusible(part) for part in inner if part is not None)

    return all(map(fusible, jaxpr.eqns))


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, marked to become one kernel where the backend and its operations allow. Do not differentiate it."""
    inner = jax.jit(function)

    def marked(*args: Any) -> Any:
        if jax.default_backend() != "cpu" or not _fusible(inner.trace(*args).jaxpr):
            return inner(*args)
        return set_xla_metadata(inner(*args), xla_cpu_small_call="true", inlineable="false")

    return marked
