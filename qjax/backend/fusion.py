"""Compiling the work on a tile, loops and all, into a single CPU kernel.

Left alone, JAX 0.10 compiles and launches each of the many small operations apart, and is several times slower at
both. XLA makes one kernel of a call that bears two attributes. They are not documented, so a test checks their effect.

Whether a call can bear them depends on its final shapes and operations, after any `vmap` or `grad`. So an identity
primitive marks the call's results, and decides when it is lowered. Another marks the arguments, and the two swap under
transposition, which gives a backward pass the same treatment.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import ad, batching, mlir

from qjax.backend.mlir_passes import tidy

_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}

# What XLA can put inside such a kernel. Library calls cannot go there, and a large reduction becomes one.
_PLAIN = """
    abs add and asinh broadcast_in_dim case ceil clamp compare concatenate convert cosh divide dynamic_slice
    dynamic_update_slice exponential exponential_minus_one floor if iota is_finite log log_plus_one maximum minimum
    map multiply negate not optimization_barrier or pad power reduce_precision remainder reshape return reverse
    round_nearest_even rsqrt select sign sinh slice sqrt square subtract tanh transpose while xor
""".split()  # noqa: SIM905
_LARGEST = 1024  # numbers in an argument, a constant or a reduction


def _small(values: Any) -> bool:
    return len(values) > 0 and all(0 < math.prod(value.type.shape) <= _LARGEST for value in values)


def _fusible(operation: Any, functions: Any, seen: set[str]) -> bool:
    """Whether an operation, and all that it holds or calls, can go into one kernel."""
    kind = operation.name.partition(".")[2]
    if kind == "call":
        name = operation.attributes["callee"].value
        if name in seen:
            return True
        seen.add(name)
        operation = functions[name].operation
        if "qjax.kernel" in operation.attributes:
            return True
    elif kind == "reduce":
        return _small(operation.operands)
    elif kind == "constant":
        return _small(operation.results)
    elif kind not in _PLAIN:
        return False
    inner = (op.operation for region in operation.regions for block in region for op in block)
    return all(_fusible(op, functions, seen) for op in inner)


def _define(module: Any, arguments: list[Any], results: list[Any], body: Callable[..., Any]) -> Any:
    """Add a function to the module, and return its symbol."""
    function: Any = func.FuncOp("kernel", (arguments, results), ip=module.ip)
    function.attributes["sym_visibility"] = ir.StringAttr.get("private")
    module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        func.ReturnOp(list(body(*block.arguments)))
    return ir.FlatSymbolRefAttr.get(function.name.value)


def _through_a_kernel(module: Any, call: Any) -> Any:
    """A function that does what `call` does, inside one kernel.

    XLA aborts the process if a kernel has an argument that it does not use, and its own simplifications can bring that
    about. So the kernel takes a single tuple, like those that XLA makes of small loops, and returns a part of it.
    """
    arguments, results = [value.type for value in call.operands], [value.type for value in call.results]

    def unpack(packed: Any) -> list[Any]:
        values = [stablehlo.get_tuple_element(packed, n) for n in range(len(arguments))]
        return [*func.CallOp(results, call.attributes["callee"], values).results, values[0]]

    kernel = _define(module, [ir.TupleType.get_tuple(arguments)], [*results, arguments[0]], unpack)

    def pack(*values: Any) -> list[Any]:
        inner = func.CallOp([*results, arguments[0]], kernel, [stablehlo.tuple(values)])
        attributes: dict[str, Any] = {key: ir.StringAttr.get(text) for key, text in _ATTRIBUTES.items()}
        inner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
        return list(inner.results)[:-1]

    packing = _define(module, arguments, results, pack)
    module.symbol_table[packing.value].attributes["qjax.kernel"] = ir.UnitAttr.get()
    return packing


def _fit_for_a_kernel(call: Any, functions: Any, large: bool) -> bool:
    """Large arguments are better left to XLA, unless the call only feeds them to another kernel, a piece at a time."""
    called: set[str] = set()
    return _fusible(call, functions, called) and (
        large or _small(call.operands) or any("qjax.kernel" in functions[name].attributes for name in called)
    )


def _lower(context: Any, value: Any, *_: Any, result: bool, large: bool) -> list[Any]:
    """Send the call that made `value` through a kernel, if it is fit for one and has not been looked at before."""
    call, module = getattr(value.owner, "operation", None), context.module_context
    if result and call is not None and call.name == "func.call" and "qjax.seen" not in call.attributes:
        call.attributes["qjax.seen"] = ir.UnitAttr.get()
        if tuple(module.platforms) == ("cpu",) and _fit_for_a_kernel(call, module.symbol_table, large):
            tidy(module.symbol_table[call.attributes["callee"].value], module.symbol_table)
            call.attributes["callee"] = _through_a_kernel(module, call)
    return [value]


def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], **settings: bool) -> tuple[Any, Any]:
    value = _boundary.bind(*primals, **settings)
    if isinstance(tangents[0], ad.Zero):
        return value, tangents[0]
    return value, _boundary.bind(tangents[0], *([value] if settings["result"] else primals[1:]), **settings)


def _transpose(cotangent: Any, _: Any, *kept: Any, result: bool, large: bool) -> list[Any]:
    if not isinstance(cotangent, ad.Zero):
        cotangent = _boundary.bind(cotangent, *kept, result=not result, large=large)
    return [cotangent] + [None] * len(kept)


# The identity on its first operand. A tangent also holds its primal, or a gradient would prune the primal's mark.
_boundary = Primitive("kernel_boundary")
_boundary.def_impl(lambda x, *_, **settings: x)
_boundary.def_abstract_eval(lambda x, *_, **settings: x)
ad.primitive_jvps[_boundary] = _jvp
ad.primitive_transposes[_boundary] = _transpose
batching.primitive_batchers[_boundary] = lambda args, axes, **settings: (_boundary.bind(*args, **settings), axes[0])
mlir.register_lowering(_boundary, _lower, cacheable=False)


def as_one_kernel(function: Callable[..., Any], *, large: bool = False) -> Callable[..., Any]:
    """`function` of arrays, compiled as one kernel wherever the backend and its operations allow.

    Say `large` if it should be one even with large arguments, as a loop of many small steps over them should.
    """
    inner = jax.jit(function)

    def mark(tree: Any, *, result: bool) -> Any:
        return jax.tree.map(lambda x: _boundary.bind(jnp.asarray(x), result=result, large=large), tree)

    return lambda *args: mark(inner(*mark(args, result=False)), result=True)
