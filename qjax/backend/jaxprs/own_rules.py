"""The derivative rules that users give their own functions, with `jax.custom_jvp` and `jax.custom_vjp`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from qjax.backend.derivatives import holding_the_rest

Function = Callable[[Sequence[Array]], list[Array]]

_JAX = Path(jax.__file__).parent
_PLAIN_FUNCTIONS = "ufuncs.py", "lax.py"  # JAX gives none of these files' functions a rule by `defjvps`


def has_own_jvp(equation: JaxprEqn) -> bool:
    """Whether it calls a function whose rule is not JAX's, as that of `relu` is."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    body = equation.params["call_jaxpr"]
    parts = getattr(body, "jaxpr", body), equation.params["jvp_jaxpr_fun"]
    function, rule = (Path(part.debug_info.func_filename or "") for part in parts)
    if not (function.is_relative_to(_JAX) and rule.is_relative_to(_JAX)):
        return True
    return rule.name == "custom_derivatives.py" and function.name in _PLAIN_FUNCTIONS


def with_slopes(function: Function, moving: Sequence[int]) -> Function:
    """A function that also takes the slopes of the `moving` inputs, and also gives those of its real outputs."""

    def differentiated(inputs: Sequence[Array]) -> list[Array]:
        count = len(inputs) - len(moving)
        restricted, point = holding_the_rest(function, list(inputs[:count]), list(moving))
        values, slopes = jax.jvp(restricted, (point,), (list(inputs[count:]),))
        return [*values, *_reals(slopes)]

    return differentiated


def transposed(function: Function, moving: Sequence[int]) -> Function:
    """From the inputs and the slopes of the `moving` ones to the real outputs' slopes, by way of reverse mode."""

    def slopes(inputs: Sequence[Array]) -> list[Array]:
        count = len(inputs) - len(moving)
        restricted, point = holding_the_rest(function, list(inputs[:count]), list(moving))
        reals, pull_back = jax.vjp(lambda x: _reals(restricted(x)), point)
        return jax.vjp(pull_back, [jnp.zeros_like(x) for x in reals])[1]((list(inputs[count:]),))[0]

    return slopes


def in_forward_mode(function: Function, slopes: Function, moving: Sequence[int]) -> Function:
    """A function that has the `transposed` slopes in forward mode, which solvers need."""
    either = jax.custom_jvp(function)

    @either.defjvp
    def rule(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Any]]:
        values, reals = either(primals[0]), iter(slopes([*primals[0], *(tangents[0][i] for i in moving)]))
        return values, [next(reals) if _reals([x]) else np.zeros(x.shape, jax.dtypes.float0) for x in values]

    return either


def _reals(values: Sequence[Array]) -> list[Array]:
    return [x for x in values if jnp.issubdtype(x.dtype, jnp.floating)]
