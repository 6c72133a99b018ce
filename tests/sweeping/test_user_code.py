"""Which edits to a user's own code make a different sweep."""

import os
import subprocess
import sys

import pytest

import qjax
from qjax.sweeping.user_code import UserCode

SOURCE = """
import functools
import jax
import numpy as np
import qjax

SPEEDS = np.ones(2000)
PRICES = {"up": 1.0}

@jax.jit
def slowed(rate, by=1.0):
    return rate / by

def scaled(factor, rate):
    return factor * rate

double = functools.partial(scaled, 2)

class Mine(qjax.Chain):
    arrival_rate: qjax.Rate
    phases = ("up", "down")

    @property
    def speed(self):
        return SPEEDS[1000] * PRICES["up"]

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0 and phase in {"up", "down", "idle"}:
            yield n - 1, phase, double(rate=slowed(self.speed))
"""


def digests(source, subclass=False):
    exec(source, names := {})
    model = type("Priced", (names["Mine"],), {"__annotations__": {}}) if subclass else names["Mine"]
    return UserCode(model(arrival_rate=1), None).digests


@pytest.mark.parametrize("subclass", [False, True])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("n > 0", "n > 1"),
        ("n > 0", "n >= 0"),
        ('("up", "down")', '("down", "up")'),
        ("np.ones(2000)", "1.0 + (np.arange(2000) == 1000)"),
        ('"up": 1.0', '"up": 1.5'),
        ("by=1.0", "by=2.0"),
        ("rate / by", "rate * by"),
        ("scaled, 2", "scaled, 3"),
        ("rate=slowed", "factor=slowed"),
        ("SPEEDS[1000]", "SPEEDS[999]"),
        ("qjax.Rate", "qjax.Probability"),
    ],
)
def test_an_edit_is_noticed(old, new, subclass):
    assert digests(SOURCE.replace(old, new), subclass) != digests(SOURCE, subclass)


def test_comments_docstrings_and_unused_code_are_not_edits():
    described = SOURCE.replace("phase):\n", 'phase):\n        """Moves."""\n\n        # arrivals\n')
    assert digests(f"UNUSED = 1\n{described}") == digests(SOURCE)


def test_a_built_in_model_has_no_user_code():
    assert UserCode(qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5), None).digests == {}


@pytest.mark.slow
def test_a_script_resumes_until_a_module_that_it_uses_is_edited(tmp_path):
    script = SOURCE.replace("import qjax", "import qjax, rates").replace("self.speed))", "rates.service()))")
    script = script.replace('("up", "down")', '("up",)')
    (tmp_path / "study.py").write_text(script + "qjax.sweep(Mine(1), {'arrival_rate': [1]}, store='a.zarr')")

    def run(rate, seed):
        (tmp_path / "rates.py").write_text(f"def service():\n    return {rate}")
        env = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.run([sys.executable, "-B", "study.py"], cwd=tmp_path, env=env, capture_output=True, text=True)

    for seed in "12":
        done = run(2.0, seed)
        assert done.returncode == 0, done.stderr
    assert "the code of model has changed" in run(3.0, "1").stderr


def test_a_store_sees_an_edit_that_only_changes_what_is_called_back(tmp_path):
    def swept(start):
        measures = {"soon": lambda q, s: q.transient(1.0, start=start).mean_in_system}
        return qjax.sweep(qjax.models.MultiServer(1, 2, 1), {"arrival_rate": [1]}, measures=measures, store=tmp_path)

    assert swept(3).soon.item() == swept(3).soon.item() > 1
    with pytest.raises(ValueError, match="the code of task has changed"):
        swept(0)
