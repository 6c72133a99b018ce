"""Integers that rule each other out make their own points invalid, and no others."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from loopback import local_client

import qjax
from qjax import Move, Status
from qjax.cli import main
from qjax.core.names import PastLimit
from qjax.models import MultiServer, PhaseTypeQueue
from qjax.plot.landscape import Landscape

GRID = {"low": [3, 0, 1], "high": [2, 3, 4]}  # its first point is invalid
ENGINES = ["direct", pytest.param("compiled", marks=pytest.mark.slow)]


class Stock(qjax.System):
    """An order brings high − low − 1 items, so it must not be that low ≥ high."""

    low: int
    high: int
    supply_rate: qjax.PositiveRate = 0.5

    def variables(self):
        return {"stock": range(self.high + 1)}

    def moves(self, s):
        yield Move(1.0, when=s.stock > 0, stock=s.stock - 1, name="sold")
        yield Move(self.supply_rate, when=s.stock <= self.low, stock=s.stock + self.high - self.low - 1)


class Shelf(qjax.Chain):
    """The same as a chain."""

    low: int
    high: int
    supply_rate: qjax.PositiveRate = 0.5

    def transitions(self, n, phase):
        if n > 0:
            yield n - 1, phase, 1.0, "sold"
        if n <= self.low:
            yield n + self.high - self.low - 1, phase, self.supply_rate


class Fork(qjax.System):
    """Unless there are `ways_back`, it ends in one of two states."""

    ways_back: int

    def variables(self):
        return {"place": range(3)}

    def moves(self, s):
        yield Move(1.0, when=s.place == 0, place=1)
        yield Move(1.0, when=s.place == 0, place=2)
        yield Move(1.0, when=(s.place > 0) & (self.ways_back > 0), place=0)


both_kinds = pytest.mark.parametrize("model", [Stock, Shelf])


def sales(low, high, supply_rate=0.5):
    """From the balance equations. NaN if the integers rule each other out."""
    if low >= high:
        return np.nan
    rates = np.eye(high + 1, k=-1)
    rates[range(low + 1), np.arange(low + 1) + high - low - 1] += supply_rate
    equations = (rates - np.diag(rates.sum(axis=1))).T
    equations[0] = 1
    return 1 - np.linalg.solve(equations, np.eye(high + 1)[0])[0]


def assert_right(results):
    expected = xr.apply_ufunc(np.vectorize(sales), results.low, results.high)
    assert np.isnan(expected).any()
    np.testing.assert_allclose(results.flow_sold, expected, atol=1e-12)
    np.testing.assert_array_equal(results.status, np.where(np.isnan(expected), Status.INVALID, Status.OK))


def cost(q, s):
    return q.high + 2 * q.supply_rate - 10 * s.flow_sold


def least_cost(lows, highs, rates=(0.5,)):
    return np.nanmin(
        [high + 2 * r - 10 * sales(low, high, r) for low, high, r in itertools.product(lows, highs, rates)]
    )


@both_kinds
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("own", [(1, 4), (4, 1)])
@pytest.mark.parametrize(
    "design",
    [
        {"grid": GRID},
        {"points": {"low": [3, 0, 1], "high": [2, 3, 4]}},
        {"points": qjax.Sobol({"low": (0, 3), "high": (2, 4)}, 16)},
    ],
    ids=["grid", "points", "sample"],
)
def test_a_sweep_goes_on(model, engine, own, design):
    assert_right(qjax.sweep(model(*own), **design, measures=["flow_sold"], engine=engine))


@both_kinds
def test_the_first_fault_is_logged_once_beside_the_count(model, caplog):
    qjax.sweep(model(1, 4), GRID)
    with pytest.raises(ValueError, match="line") as fault:
        model(3, 2).solve()
    [note] = caplog.messages
    assert "of 9: 2 invalid" in note
    assert f"with low = 3, high = 2: {fault.value}" in note


@both_kinds
def test_a_store_is_filled_and_opened_again(model, tmp_path, caplog):
    assert_right(qjax.sweep(model(4, 1), GRID, store=tmp_path / "s.zarr"))
    assert_right(qjax.sweep(model(1, 4), GRID, store=tmp_path / "s.zarr"))
    assert caplog.text.count("low = 3, high = 2") == 1


@pytest.mark.slow
def test_a_cluster_goes_on(tmp_path, caplog):
    with local_client(1, 2) as client:
        assert_right(qjax.sweep(Stock(4, 1), GRID, client=client, engine="direct"))
        assert_right(qjax.sweep(Shelf(4, 1), GRID, client=client, store=tmp_path / "s.zarr"))
        with pytest.raises(ValueError, match="stock=-"):
            qjax.sweep(Stock(1, 4), {"low": [4, 5]}, client=client, engine="direct")
    assert caplog.text.count("low = 3, high = 2") == 2


@both_kinds
@pytest.mark.parametrize("engine", ["direct", "compiled", "auto"])
@pytest.mark.parametrize("own", [(1, 4), (4, 1)])
def test_with_no_valid_point_the_fault_is_raised(model, engine, own, tmp_path):
    queue, grid = model(*own), {"low": [5, 6]}
    for call in (
        lambda: qjax.sweep(queue, grid, engine=engine),
        lambda: qjax.sweep(queue, grid, engine=engine, store=tmp_path / "s.zarr"),
        lambda: qjax.minimize(cost, queue, {"low": range(5, 7)}, engine=engine),
        lambda: qjax.minimize(cost, queue, {"high": range(2, 4)}, grid=grid, engine=engine),
    ):
        with pytest.raises(ValueError, match=r"test_invalid_integers\.py, line"):
            call()
    assert not any(tmp_path.iterdir())


def test_with_no_valid_point_in_time_the_fault_is_raised():
    with pytest.raises(ValueError, match="stock=-2"):
        qjax.sweep(Stock(1, 4), {"low": [5, 6]}, times=[1])


def test_a_model_past_a_limit_is_refused():
    class Wide(Shelf):
        phases = property(lambda self: range(self.high))

    with pytest.raises(PastLimit):
        qjax.sweep(Wide(0, 2), {"high": [2, 10**6]})
    with pytest.raises(PastLimit):
        qjax.minimize(cost, Wide(0, 2), {"high": range(2, 10**6, 10**6 - 3)})


@both_kinds
@pytest.mark.parametrize("engine", ENGINES)
def test_a_sweep_in_time_goes_on(model, engine, tmp_path):
    store = tmp_path / "s.zarr"
    results = qjax.sweep(model(4, 1), GRID, times=[300], measures=["flow_sold"], engine=engine, store=store)
    assert_right(results.isel(time=0).round(12))


def test_two_closed_classes_are_a_fault_only_of_a_steady_state():
    assert qjax.sweep(Fork(0), {"ways_back": [0, 1]}).status.values.tolist() == [Status.INVALID, Status.OK]
    in_time = qjax.sweep(Fork(0), {"ways_back": [0, 1]}, times=[50])
    np.testing.assert_allclose(in_time.mean_place[:, 0], [1.5, 1])


@both_kinds
@pytest.mark.parametrize("engine", ENGINES)
def test_a_search_over_integers_goes_on(model, engine, caplog):
    best = qjax.minimize(cost, model(4, 1), {"low": range(3, -1, -1), "high": range(2, 5)}, engine=engine)
    assert best.cost == pytest.approx(least_cost(range(4), range(2, 5)))
    assert caplog.text.count("low = 3, high = 2") == 1


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_a_search_with_reals_goes_on(model, engine):
    best = qjax.minimize(
        cost, model(4, 1), {"high": range(1, 4), "low": (1, 2), "supply_rate": (0.1, 3)}, engine=engine
    )
    assert best.cost == pytest.approx(least_cost([1, 2], [1, 2, 3], np.linspace(0.1, 3, 1000)), abs=1e-5)


@both_kinds
@pytest.mark.parametrize("engine", ENGINES)
def test_a_swept_integer_may_rule_out_some_or_all_of_an_optimised_one(model, engine, tmp_path):
    arguments = {"grid": {"low": [4, 2, 0]}, "constants": {"price": 1}, "store": tmp_path / "s.zarr", "engine": engine}
    best = qjax.minimize(cost, model(5, 1), {"high": range(1, 5)}, **arguments)
    assert best.status.values.tolist() == [Status.INVALID, Status.OK, Status.OK]
    np.testing.assert_allclose(best.cost, [np.nan, least_cost([2], range(1, 5)), least_cost([0], range(1, 5))])


@both_kinds
def test_a_trade_off_goes_on(model):
    curve = qjax.trade_off(lambda q, s: q.high, model(2, 1), {"high": range(1, 9)}, "flow_sold", at_least=[0.4, 0.7])
    assert curve.high.values.tolist() == [min(n for n in range(1, 9) if sales(2, n) >= x) for x in (0.4, 0.7)]


@pytest.mark.parametrize("queue", [MultiServer(1, 1, 1), PhaseTypeQueue(qjax.Exponential(1), qjax.Exponential(1))])
def test_a_capacity_below_the_servers_is_invalid(queue):
    for times in (None, [1]):
        results = qjax.sweep(queue, {"servers": [2], "capacity": [1, 2]}, times=times)
        assert results.status.values.tolist() == [[Status.INVALID, Status.OK]]
    best = qjax.minimize(lambda q, s: q.capacity - q.servers, queue, {"capacity": range(1, 3), "servers": range(2, 4)})
    assert (best.queue.servers, best.queue.capacity) == (2, 2)


def run(folder, model, text):
    (folder / "spec.toml").write_text(f"model = '{__file__}:{model.__name__}'\n{text}")
    assert main(["run", str(folder / "spec.toml"), "--out", str(folder / "out.csv")]) == 0
    return pd.read_csv(folder / "out.csv")


@both_kinds
@pytest.mark.parametrize(
    "text",
    [
        "[grid]\nlow = [2, 3]\nhigh = { start = 2, stop = 4, num = 3 }",
        "times = [300]\n[grid]\nlow = [2, 3]\nhigh = [2, 4]",
        "[sample]\ndesign = 'sobol'\nsize = 8\nranges = { low = [2, 3], high = [2, 4] }",
    ],
    ids=["grid", "times", "sample"],
)
def test_a_spec_whose_least_integers_are_invalid_runs(model, text, tmp_path):
    table = run(tmp_path, model, text)
    np.testing.assert_allclose(table.flow_sold, np.vectorize(sales)(table.low, table.high), atol=1e-9)


@both_kinds
def test_a_spec_finds_an_optimum(model, tmp_path):
    problem = "[minimize]\ncost = 'high + 2*supply_rate - 10*flow_sold'\nover = { low = [2, 3], high = [2, 5] }"
    assert run(tmp_path, model, problem).cost[0] == pytest.approx(least_cost([2, 3], range(2, 6)))


@both_kinds
def test_a_table_gives_the_fault_as_the_reason(model, tmp_path):
    (tmp_path / "rows.csv").write_text("site,low,high\na,2,2\nb,2,4\n")
    table = run(tmp_path, model, "points = 'rows.csv'")
    assert "test_invalid_integers.py, line" in table.reason[0]
    assert table.flow_sold[1] == pytest.approx(sales(2, 4))


def test_a_swept_capacity_below_the_scheduled_servers_is_invalid():
    queue, schedule = qjax.models.MultiServer(1, 1, 2, capacity=8), {"servers": qjax.Steps([1], [5])}
    found = qjax.sweep(queue, {"capacity": [3, 5]}, times=[2], schedule=schedule)
    assert found.status.values.tolist() == [qjax.Status.INVALID, qjax.Status.OK]


def test_the_landscape_of_an_optimum_leaves_invalid_pairs_blank():
    def cost(q, s):
        return 0.3 * s.mean_stock - s.flow_sold

    over = {"low": range(4), "high": range(2, 5)}
    costs = Landscape.checked(cost, qjax.minimize(cost, Stock(0, 4), over), over, (), None).over(["low", "high"]).cost
    assert (costs.isnull() == (costs.low >= costs.high)).all()
