"""Times as a dimension of a sweep, a store, a spec and a plot."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from in_time_cases import Ruin
from matplotlib.figure import Figure

import qjax
from qjax import Steps
from qjax.cli import main
from qjax.models import MultiServer

QUEUE, TIMES, RUSH = MultiServer(3, 1, 4), [0, 1.5, 4], {"arrival_rate": Steps([1], [9])}
SPEC = """\
model = "MultiServer"
time_unit = "minute"
times = { start = 0, stop = "4h", num = 97 }
start = "steady"

[parameters]
arrival_rate = 10
mean_service_time = "3min"
servers = 35

[schedule]
arrival_rate = { times = ["30min", "2h"], values = ["900/hour", 8] }
servers = { times = [60, 150], values = [48, 30] }
"""


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_grid_with_gradients(engine):
    grid, slopes = {"servers": [2, 4, 5], "impatience_rate": [0.0, 1]}, ["service_rate", "arrival_rate"]
    found = qjax.sweep(QUEUE, grid, times=TIMES, start="steady", schedule=RUSH, gradients=slopes, engine=engine)
    assert found.d_prob_wait.dims == ("servers", "impatience_rate", "time", "wrt")
    np.testing.assert_array_equal(found.status, [[qjax.Status.UNSTABLE, 0], [0, 0], [0, 0]])

    def waits(rate):
        return MultiServer(3, rate, 5, impatience_rate=1).transient(TIMES, "steady", RUSH).prob_wait

    point = found.sel(servers=5, impatience_rate=1)
    value, slope = jax.jvp(waits, (1.0,), (1.0,))
    np.testing.assert_allclose([point.prob_wait, point.d_prob_wait.sel(wrt="service_rate")], [value, slope], rtol=1e-9)


def test_a_store_is_the_same_sweep_only_at_the_same_times(tmp_path):
    asked = {"points": {"service_rate": [1, 2, -1]}, "times": TIMES, "schedule": RUSH, "gradients": ["service_rate"]}
    stored = qjax.sweep(QUEUE, **asked, store=tmp_path / "day.zarr")
    xr.testing.assert_allclose(stored.load(), qjax.sweep(QUEUE, **asked))
    for other in {"times": [0, 1.5, 5]}, {"start": 2}, {"schedule": {"arrival_rate": Steps([1], [8])}}:
        with pytest.raises(ValueError, match=next(iter(other))):
            qjax.sweep(QUEUE, **asked | other, store=tmp_path / "day.zarr")


def test_time_runs_across_a_plot():
    results = qjax.sweep(Ruin(), {"up": [1, 2, 3, 4]}, times=TIMES, start=5)
    ax = qjax.plot.curves(results, "mean_in_system", ax=Figure().subplots())
    assert (ax.get_xlabel(), len(ax.lines)) == ("time", 4)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[t, 5] for t in TIMES])
    alone = qjax.plot.curves(qjax.sweep(QUEUE, times=TIMES), "prob_wait", ax=Figure().subplots())
    assert (alone.get_xlabel(), alone.get_yscale()) == ("time", "linear")


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"times": TIMES, "measures": ["mean_wait"]}, "measure in time"),
        ({"times": [1, 1]}, "different numbers"),
        ({"schedule": RUSH}, "give times too"),
        ({"times": TIMES, "schedule": {"servers": Steps([0], [3])}}, "replaces it from time 0"),
        ({"times": TIMES, "start": MultiServer([1, 2], 1, 4)}, "hold no arrays"),
    ],
)
def test_refusals_of_a_sweep(asked, words):
    with pytest.raises(ValueError, match=words):
        qjax.sweep(QUEUE, {"servers": [4, 5]}, **asked)


def test_the_spec_of_the_manual(tmp_path):
    (spec := tmp_path / "day.toml").write_text(SPEC.replace("num = 97", "num = 5"))
    assert main(["run", str(spec), "--out", str(tmp_path / "day.csv")]) == 0
    schedule = {"arrival_rate": Steps([30, 120], [15, 8]), "servers": Steps([60, 150], [48, 30])}
    expected = MultiServer(10, 1 / 3, 35).transient(60 * np.arange(5), "steady", schedule)
    table = pd.read_csv(tmp_path / "day.csv")
    np.testing.assert_allclose(table[["time", "mean_in_queue"]].T, [60 * np.arange(5), expected.mean_in_queue])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("times = { start", "# { start", "add times"),
        ("[48, 30]", "[48]", "schedule.servers"),
        ("[48, 30]", '[48, "many"]', "must be a number"),
        ("values = [48", "value = [48", "did you mean 'values'"),
        ('"steady"', '"busy"', "start must be"),
    ],
)
def test_refusals_of_a_spec(tmp_path, capsys, old, new, words):
    (spec := tmp_path / "day.toml").write_text(SPEC.replace(old, new))
    assert main(["run", str(spec)]) != 0
    assert words in capsys.readouterr().err
