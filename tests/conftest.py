import contextlib
import gc
import os
import re
import tempfile
from collections import Counter

import hypothesis
import jax.monitoring
import pytest

from qjax.backend import engines

gc.set_threshold(50_000, 20, 100)  # tracing makes millions of objects that last, and the default keeps going over them

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the first process would take most of a GPU

# Every run draws the same examples, so a test fails only because the code has changed.
hypothesis.settings.register_profile("repeatable", derandomize=True, database=None)
hypothesis.settings.load_profile("repeatable")

# These start first, so that no worker begins a long file when the others are nearly done.
LONGEST_FILES = (
    "test_slopes_against_differences",
    "test_derivatives",
    "test_manual",
    "test_against_grid_search",
    "test_minimize",
    "test_subclasses",
    "test_random_points",
    "test_multi_server",
    "test_devices",
    "test_random_chains",
    "test_both_engines",
    "test_choosing",
    "test_cluster",
    "test_optima_in_stores",
    "test_reference",
    "test_simulate",
    "test_system_answers",
    "test_cli_own_models",
    "test_cli_stores",
    "test_general_service",
)

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: _compiled.append(details.get("fun_name")) if "backend_compile" in event else None
)


def pytest_configure(config):
    """The processes of one run share what any of them has compiled. A compile that is spared still counts as one."""
    folder = tempfile.TemporaryDirectory(prefix="qjax-compiled-")
    config.add_cleanup(folder.cleanup)
    jax.config.update("jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The longest files, and then those with the most tests."""
    sizes, places = Counter(item.path for item in items), {name: i for i, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: (places.get(item.path.stem, len(places)), -sizes[item.path]))


def pytest_runtest_teardown():
    """What a test leaves in JAX's caches is set aside, or each later collection would go over it again."""
    gc.collect()
    gc.freeze()


def pytest_xdist_setupnodes():
    """The workers fill the cores, so OpenBLAS's spare threads would spin, and XLA need not compile in parts."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")


class Compiled(list):
    """The names of some compiled functions."""

    @property
    def of_models(self):
        """Without the single operations that JAX compiles for the caller's own code."""
        return [name for name in self if re.search("_traced|_stacked|_batch|_optimise", name)]


@pytest.fixture(autouse=True)
def fresh_accounts():
    """The engine that "auto" takes must not depend on the tests before."""
    engines.account_of.cache_clear()


@pytest.fixture(scope="module")
def compiled_engine():
    """For tests that compare the bits of large runs, between which "auto" might change its mind."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QJAX_ENGINE", "compiled")
        yield


@pytest.fixture
def on_a_cpu():
    """For tests of what is compiled for a CPU, and for those that take one for a GPU."""
    if jax.default_backend() != "cpu":
        pytest.skip("JAX has an accelerator")


@pytest.fixture
def compiles():
    """A context manager that lists the functions compiled inside it."""

    @contextlib.contextmanager
    def recording():
        start, names = len(_compiled), Compiled()
        yield names
        names += _compiled[start:]

    return recording
