"""`jax.jit` for a large function that a test calls once or twice, to check what is traced.

Its compile would take far longer than its run. The kernels that qjax compiles for itself are never tested this way.
"""

import jax

OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    OPTIONS["xla_cpu_use_fusion_emitters"] = False  # they take twice as long as all the rest


def jit_unoptimised(function):
    return jax.jit(function, compiler_options=OPTIONS)
