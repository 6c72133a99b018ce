"""`JAX_PLATFORMS` may leave out the CPU. A second CPU client, under another name, stands in for a GPU."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import jax, numpy as np
from jax._src import xla_bridge
xla_bridge.register_backend_factory("other", xla_bridge.make_cpu_client)
{before}
import qjax
queue = qjax.models.MultiServer(np.array([0.5, 1.5]), 1, 2, patience=qjax.Gamma(1, 2))
found = queue.solve(engine="compiled").mean_in_system
np.testing.assert_allclose(found, queue.solve(engine="direct").mean_in_system, rtol=1e-12)
assert found.device == jax.devices("other")[0] != jax.devices("cpu")[0]
"""


def solve_with_a_callback(platforms, before=""):
    command = [sys.executable, "-c", PROGRAM.format(before=before)]
    return subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": platforms}, capture_output=True, text=True)


@pytest.mark.slow
def test_a_callback_works_and_the_listed_platform_stays_the_default():
    done = solve_with_a_callback("other")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_if_jax_has_started_already_the_error_says_what_to_do():
    done = solve_with_a_callback("other", before="jax.devices()")
    assert "RuntimeError: this work calls back to NumPy" in done.stderr


@pytest.mark.slow
def test_the_cpu_does_not_stand_in_for_a_missing_gpu():
    done = solve_with_a_callback("cuda", before="xla_bridge.hardware_utils.has_visible_nvidia_gpu = lambda: False")
    assert "RuntimeError: Unknown backend cuda" in done.stderr
