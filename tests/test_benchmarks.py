"""Each benchmark runs at a tiny size. Most hold qjax's answers against their rivals', and fail if those differ."""

import importlib.util
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = runpy.run_path(str(Path(__file__).parents[1] / "bench/everything.py"))["SCRIPTS"]


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("most_queue"), reason="the rivals come with pip install --group bench")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_benchmark_runs(script):
    done = subprocess.run(
        [sys.executable, script], env=os.environ | {"BENCH_TINY": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    machine, *figures = done.stdout.splitlines()
    assert "cores; Python" in machine and any(figures)
