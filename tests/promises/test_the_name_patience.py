"""`patience` had other uses before it was a parameter of MultiServer. They go on, and the law is read beside them."""

import inspect

import pandas as pd
import pytest

import qjax
from qjax.cli import main
from qjax.models import MultiServer

QUEUE = MultiServer(10, 1, 10, impatience_rate=0.5)
GAMMA = MultiServer(10, 1, 10, patience=qjax.Gamma(2, 3))
VALUES = "arrival_rate=10", "service_rate=1", "servers=10"
SPEC = 'model = "MultiServer"\n[parameters]\narrival_rate = 10\nservice_rate = 1\nservers = 10\n'


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def results(*words):
    assert not main([*words, "--out", "out.csv"])
    return pd.read_csv("out.csv")


def assert_solves(queue, *words):
    assert results(*words).mean_wait.tolist() == [pytest.approx(float(queue.solve().mean_wait), rel=1e-12)]


def test_the_parameters_of_a_subclass_keep_their_places():
    class Priced(MultiServer):
        wage: qjax.Rate = 1.0

    class Taxed(Priced):
        tax: qjax.Rate = 0.0

    assert list(inspect.signature(Taxed).parameters)[-4:] == ["waiting_room", "wage", "tax", "patience"]
    assert Priced(10, 1, 10, None, 0.5, 0, None, 7).wage == 7
    assert Taxed(10, 1, 10, patience=GAMMA.patience).solve().mean_wait == GAMMA.solve().mean_wait


def test_a_subclass_may_have_its_own_use_for_the_name():
    class WithMethod(MultiServer):
        def patience(self):
            return 1 / self.impatience_rate

    class WithParameters(MultiServer):
        wage: qjax.Rate
        patience: qjax.Rate

    one, other = WithMethod(10, 1, 10, impatience_rate=0.5), WithParameters(10, 1, 10, 7, 3, impatience_rate=0.5)
    assert (one.patience(), other.patience) == (2, 3)
    assert one.solve().mean_wait == other.solve().mean_wait == QUEUE.solve().mean_wait
    assert qjax.sweep(other, {"servers": [10]}).attrs["patience"] == 3
    assert qjax.staff(other, {"arrival_rate": [10]}).servers == qjax.staff(QUEUE, {"arrival_rate": [10]}).servers


def test_a_constant_may_have_the_name_unless_there_is_a_law():
    def best(queue):
        over, constants = {"servers": range(5, 20)}, {"patience": 3}
        return qjax.minimize(lambda q, s: q.servers + q.patience * s.abandon_rate, queue, over, constants=constants)

    plain = qjax.minimize(lambda q, s: q.servers + 3 * s.abandon_rate, QUEUE, {"servers": range(5, 20)})
    assert best(QUEUE).cost == pytest.approx(float(plain.cost))
    with pytest.raises(ValueError, match="taken"):
        best(GAMMA)


def test_results_mention_it_only_if_it_is_given():
    assert "patience" not in qjax.sweep(QUEUE, {"servers": [10]}).attrs
    assert qjax.sweep(GAMMA, {"servers": [10]}).attrs["patience"] == "Gamma(mean=2.0, shape=3.0)"


def test_a_store_tells_one_patience_from_another_and_from_none():
    qjax.sweep(GAMMA, {"servers": [11]}, store="kept.zarr")
    for law in (None, qjax.Gamma(2, 4)):
        with pytest.raises(ValueError, match="different sweep: parameter patience"):
            qjax.sweep(GAMMA.replace(patience=law), {"servers": [11]}, store="kept.zarr")


@pytest.mark.parametrize(
    ("queue", "words"),
    [
        (QUEUE, ["patience=2"]),
        (QUEUE, ["patience=120s", "--time-unit", "minute"]),
        (GAMMA, ['patience={law="gamma",mean=2,shape=3}']),
        (GAMMA, ["patience.law=gamma", "patience.mean=120s", "patience.shape=3", "--time-unit", "minute"]),
    ],
)
def test_in_a_command_a_number_is_the_mean_of_an_exponential_time(queue, words):
    assert_solves(queue, "solve", "MultiServer", *VALUES, *words)


@pytest.mark.parametrize(
    ("queue", "rest"),
    [
        (QUEUE, "patience = 2"),
        (QUEUE, "[grid]\npatience = [2]"),
        (QUEUE, "[grid]\npatience = { start = 2, stop = 2, num = 1 }"),
        (GAMMA, 'patience = { law = "gamma", mean = 2, shape = 3 }'),
        (GAMMA, '[grid]\npatience = [{ law = "gamma", mean = 2, shape = 3 }]'),
        (GAMMA, 'patience = { law = "gamma", shape = 3 }\n[grid]\npatience.mean = [2]'),
    ],
)
def test_so_it_is_in_a_spec(queue, rest, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC + rest)
    assert_solves(queue, "run", "spec.toml")


@pytest.mark.parametrize("header", ["Patience", "Mean patience", "Patience time", "Caller patience", "patience.mean"])
def test_so_it_is_in_a_column(header, tmp_path, capsys):
    (tmp_path / "day.csv").write_text(f"arrival_rate,{header}\n10,2\n")
    words = "solve", "MultiServer", *VALUES[1:], "--points", "day.csv"
    assert_solves(QUEUE, *words)
    assert "no patience" not in "".join(capsys.readouterr())
    assert qjax.read_points("day.csv", MultiServer).impatience_rate.tolist() == [0.5]


@pytest.mark.parametrize("header", ["Mean patience", "Caller patience", "patience.mean"])
def test_beside_a_law_a_column_is_its_mean(header, tmp_path):
    (tmp_path / "day.csv").write_text(f"arrival_rate,{header}\n10,2\n")
    law = "patience.law=gamma", "patience.shape=3"
    assert_solves(GAMMA, "solve", "MultiServer", *VALUES[1:], *law, "--points", "day.csv")


def test_the_command_staffs_with_a_law(tmp_path):
    (tmp_path / "day.csv").write_text("Interval,Calls Offered,AHT (mm:ss)\n09:00,260,4:20\n09:30,0,\n")
    plan = results("staff", "day.csv", "target_wait=20s", "patience.law=deterministic", "patience.value=30s")
    queue = MultiServer(1, 1 / 260, 1, target_wait=20, patience=qjax.Deterministic(30))
    assert plan.servers.tolist() == [qjax.staff(queue, {"arrival_rate": [260 / 1800]}).servers.item(), 0]
