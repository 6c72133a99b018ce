"""An edit to anything that a rule or a cost reads gives the new answer, in this process and in a store."""

import sys
import tracemalloc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qjax
from qjax.core.record import EDITIONS
from qjax.models import MultiServer
from qjax.rules.watch import watch_of

SOURCE = """
import contextvars, functools, os, pathlib, typing
import numpy as np
import qjax

SPEED, ARRAY, NESTED = 2.0, np.array([2.0]), {{"speeds": [2.0]}}

class Server(typing.NamedTuple):
    count: int
    def speed(self):
        return 2.0

SERVER = Server(1)

def helper():
    return helper.speed
helper.speed = 2.0

def imported():
    import settings_of_a_test
    return settings_of_a_test.SPEED

class Config:
    parameters = {{"speed": 2.0}}
    __speed__ = 2.0

FILE, CONTEXT = pathlib.Path(os.environ["FOLDER"], "speed"), contextvars.ContextVar("speed")
FILE.write_text("2"), CONTEXT.set(2.0), os.environ.update(SPEED="2")

def opened():
    with open(str(FILE)) as file:
        return float(file.read())

def from_the_environment():
    from os import getenv
    return float(getenv("SPEED"))

class Flow(qjax.System):
    arrival_rate: qjax.Rate = 1
    own = 2.0
    def variables(self):
        return dict(in_system=range(61))
    def moves(self, s):
        yield qjax.Move(self.arrival_rate, when=s.in_system < 60, in_system=s.in_system + 1)
        yield qjax.Move({rate}, when=s.in_system > 0, in_system=s.in_system - 1)

class Line(qjax.Chain):
    arrival_rate: qjax.Rate = 1
    own = 2.0
    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, {rate}
"""
EDITS = {
    "a global": ("SPEED", "SPEED = 3.0"),
    "an array": ("ARRAY[0]", "ARRAY[0] = 3"),
    "a list in a dict": ("NESTED['speeds'][0]", "NESTED['speeds'][0] = 3.0"),
    "a tuple's method": ("SERVER.speed()", "Server.speed = lambda self: 3.0"),
    "a function's attribute": ("helper()", "helper.speed = 3.0"),
    "a function": ("helper()", "def helper(): return 3.0"),
    "an import": ("imported()", "import settings_of_a_test as s; s.SPEED = 3.0"),
    "getattr": ("getattr(self, 'o' + 'wn'[:2])", "Line.own = Flow.own = 3.0"),
    "an attribute called parameters": ("Config.parameters['speed']", "Config.parameters['speed'] = 3.0"),
    "an attribute with underscores": ("Config.__speed__", "Config.__speed__ = 3.0"),
    "the environment": ("float(os.getenv('SPEED'))", "os.environ['SPEED'] = '3'"),
    "a late import": ("from_the_environment()", "os.environ['SPEED'] = '3'"),
    "a file": ("opened()", "FILE.write_text('3')"),
    "a file of NumPy's": ("float(np.loadtxt(FILE.as_posix()))", "FILE.write_text('3')"),
    "a context": ("CONTEXT.get()", "CONTEXT.set(3.0)"),
}


@pytest.fixture
def notebook(monkeypatch, tmp_path):
    """Runs the source with some rate, and returns its names."""
    monkeypatch.setenv("FOLDER", str(tmp_path))
    monkeypatch.setenv("SPEED", "2")
    settings = types.ModuleType("settings_of_a_test")
    settings.SPEED = 2.0
    monkeypatch.setitem(sys.modules, settings.__name__, settings)

    def run(rate):
        exec(SOURCE.format(rate=rate), names := {"__name__": "__main__"})
        return names

    return run


@pytest.mark.parametrize(("edit", "engine"), [*((edit, "direct") for edit in EDITS), ("a global", "compiled")])
def test_a_solve_and_a_sweep_notice(notebook, edit, engine):
    def means():
        swept = qjax.sweep(queue, {"arrival_rate": [1]}, measures="mean_in_system", engine=engine)
        return queue.solve(engine=engine).mean_in_system, swept.mean_in_system.item()

    queue = (names := notebook(EDITS[edit][0]))["Line"]()
    np.testing.assert_allclose(means(), 1)
    exec(EDITS[edit][1], names)
    np.testing.assert_allclose(means(), 0.5)


@pytest.mark.parametrize("edit", EDITS)
def test_a_system_and_a_transient_notice(notebook, edit):
    def means():
        return names["Flow"]().solve().mean_in_system, names["Line"]().transient(400.0).mean_in_system

    names = notebook(EDITS[edit][0])
    np.testing.assert_allclose(means(), 1)
    exec(EDITS[edit][1], names)
    np.testing.assert_allclose(means(), 0.5)


def test_a_file_is_seen_in_a_rule_that_is_read_level_by_level(notebook):
    names = notebook("{7: opened()}.get(n, 2.0)")
    assert names["Line"]().pmf(9)[7] == pytest.approx(2.0**-8)
    names["FILE"].write_text("4")
    pmf = names["Line"]().pmf(9)
    assert pmf[7] / pmf[6] == pytest.approx(0.25)


def test_an_edit_that_only_a_later_period_reads_is_noticed():
    speeds = {1: 2.0, 2: 2.0}

    class Shifts(qjax.System):
        shift: int = 1

        def variables(self):
            return {"busy": range(2)}

        def moves(self, s):
            yield qjax.Move(np.where(s.busy, speeds[self.shift], 1.0), busy=1 - s.busy)

    def busy():
        return Shifts().transient(50.0, schedule={"shift": qjax.Steps([1], [2])}).mean_busy

    assert busy() == pytest.approx(1 / 3)
    speeds[2] = 3.0
    assert busy() == pytest.approx(1 / 4)


def test_ordinary_rules_are_not_called_again_and_no_array_is_copied():
    table, calls = np.full(2**20, 2.0), []

    class Tabled(qjax.Chain):
        capacity: int

        def transitions(self, n, phase):
            calls.append(None)
            if n < self.capacity:
                yield n + 1, phase, np.exp(0.0) if phase != "open" else 0
            if n > 0:
                yield n - 1, phase, table[0]

    tracemalloc.start()
    for capacity in range(1, 9):
        Tabled(capacity).solve()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    count = len(calls)
    assert Tabled(1).solve().mean_in_system == pytest.approx(1 / 3)
    assert len(calls) == count
    assert kept < table.nbytes


@pytest.mark.parametrize("edit", EDITS)
def test_a_store_notices_an_edit_made_before_the_class_was_read(notebook, edit, tmp_path):
    def sweep(names):
        return qjax.sweep(names["Line"](), {"arrival_rate": [1]}, store=tmp_path / "store.zarr")

    assert sweep(notebook(EDITS[edit][0])).identical(sweep(notebook(EDITS[edit][0])))
    exec(EDITS[edit][1], names := notebook(EDITS[edit][0]))
    with pytest.raises(ValueError, match="the code of model has changed"):
        sweep(names)


def test_code_that_computes_the_same_is_the_same(notebook, tmp_path):
    arguments = {"grid": {"arrival_rate": [1]}, "store": tmp_path / "store.zarr"}
    names = notebook("SPEED + 0 * len(NESTED)")
    first = qjax.sweep(names["Line"](), **arguments)
    names["NESTED"]["other"] = 1
    assert names["Line"]().solve().mean_in_system == pytest.approx(1)
    assert names["Line"] not in EDITIONS
    assert qjax.sweep(notebook("ARRAY[0]")["Line"](), **arguments).identical(first)


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_batch_of_optima_notices_a_price(engine):
    prices = {"waiting": 1.0}

    def cost(q, s):
        return prices["waiting"] * s.mean_in_queue + q.servers

    def best():
        over, grid = {"servers": range(1, 5)}, {"arrival_rate": [0.5]}
        return qjax.minimize(cost, MultiServer(1, 1, 1), over, grid=grid, engine=engine).servers.item()

    assert best() == 1
    prices["waiting"] = 10.0
    assert best() == 2


def test_a_global_that_shares_its_name_with_an_attribute_is_not_watched():
    space = {"qjax": qjax, "rate": open, "__name__": "notebook"}
    exec(
        "class Line(qjax.Chain):\n"
        "    rate: qjax.Rate\n"
        "    def transitions(self, n, phase):\n"
        "        yield n + 1, phase, self.rate\n"
        "        yield max(n - 1, 0), phase, 2.0\n",
        space,
    )
    assert space["Line"](1).solve().mean_in_system == pytest.approx(1)
    assert not watch_of(space["Line"]).is_open


@pytest.mark.parametrize(
    "rate",
    [
        lambda x: jnp.exp(-x),
        lambda x: jnp.maximum(x, 0.1),
        lambda x: jnp.clip(jnp.sqrt(x), 0, 1),
        lambda x: jax.nn.sigmoid(x) * jax.nn.relu(x),
        lambda x: jax.scipy.special.gammaln(x + 2),
        jax.jit(lambda x: x / 2),
    ],
)
def test_rules_that_call_jax_are_not_tried_again_at_each_call(rate):
    class Line(qjax.Chain):
        pace: qjax.Rate

        def transitions(self, n, phase):
            yield n + 1, phase, rate(self.pace)
            yield max(n - 1, 0), phase, 2.0

    assert Line(0.5).solve().prob_empty == pytest.approx(1 - float(rate(0.5)) / 2)
    assert not watch_of(Line).is_open
