"""The public figures draw the right numbers, and refuse what they cannot draw."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import qjax
from qjax import Status, plot
from qjax.cli.outputs import save_figure
from qjax.models import DeterministicBalking
from qjax.plot.cost_plots import plot_cost
from qjax.plot.landscape import Landscape

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


class MM1(qjax.Chain):
    arrival_rate: qjax.Rate
    service_rate: qjax.PositiveRate

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, self.service_rate


QUEUE = MM1(arrival_rate=3, service_rate=4)
FINITE = DeterministicBalking(arrival_rate=1, service_time=1, join_prob=0.8, capacity=5)


@pytest.fixture(autouse=True)
def _figures_closed():
    yield
    pyplot.close("all")


def swept(**grid):
    """An M/M/1 queue's mean and load, from the formula."""
    blank = xr.DataArray(np.zeros([len(values) for values in grid.values()]), grid, list(grid))
    load = blank + blank.arrival_rate / blank.service_rate
    status = xr.where(load < 1, Status.OK, Status.UNSTABLE)
    mean = load.where(load < 1) / (1 - load.where(load < 1))
    return xr.Dataset({"mean_in_system": mean, "traffic_intensity": load, "status": status, "error": blank})


PLANE = swept(arrival_rate=np.linspace(0.1, 3, 20), service_rate=np.linspace(1, 2, 12))


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_matplotlib_is_imported_only_on_use():
    code = "import sys, qjax; assert 'matplotlib' not in sys.modules; print(qjax.plot.curves.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "curves"


def test_curves_go_on_the_given_axes_or_on_a_figure_that_pyplot_shows():
    results = PLANE.isel(service_rate=[0, -1])
    ax = pyplot.subplots()[1]
    assert plot.curves(results, ax=ax) is ax
    assert entries(ax) == ["service rate = 1", "service rate = 2", "unstable"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), results.mean_in_system.sel(service_rate=2))

    turned = plot.curves(results.isel(arrival_rate=[0, 1, 2]), "traffic_intensity", x="service_rate")
    assert (turned.get_xlabel(), len(turned.lines)) == ("service rate", 3)
    assert pyplot.gcf() is turned.figure
    assert plot.curves(PLANE.sel(service_rate=2)).get_title() == "service rate = 2"


def test_the_stability_boundary_is_where_the_load_is_one():
    x, y = plot.heat_map(PLANE).collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(x, y, atol=0.005)
    steps = plot.heat_map(PLANE.drop_vars("traffic_intensity"), x="service_rate").collections[-1].get_segments()
    x, y = np.concatenate(steps).T
    assert np.abs(x - y).max() < 0.13 and np.ptp(x) > 1  # within half a cell each way, from side to side


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.curves(PLANE), "service_rate has 12 values"),
        (lambda: plot.curves(PLANE.mean_in_system), "not a DataArray"),
        (lambda: plot.curves(PLANE[["mean_in_system"]]), "lost its status"),
        (lambda: plot.curves(PLANE.expand_dims(capacity=[1, 2])), "pick from the others"),
        (lambda: plot.heat_map(PLANE.isel(service_rate=0)), "needs two axes"),
        (lambda: plot.heat_map(PLANE.isel(service_rate=[])), "no points"),
        (lambda: plot.heat_map(PLANE, "mean_in_sytem"), "did you mean 'mean_in_system'"),
        (lambda: plot.heat_map(PLANE, x="arival_rate"), "did you mean 'arrival_rate'"),
        (lambda: plot.heat_map(PLANE.assign(other=PLANE.error)), "say which measure"),
        (lambda: plot.heat_map(PLANE, ax="left"), "ax must be"),
        (lambda: plot.trade_off(PLANE), "qjax.trade_off returns"),
        (lambda: plot.distribution(QUEUE.replace(arrival_rate=[1, 2])), "arrival_rate is an array"),
        (lambda: plot.distribution({"rush": QUEUE.replace(arrival_rate=5)}), "'rush' is UNSTABLE"),
        (lambda: plot.elasticities(MM1), "give a model with its parameters"),
        (lambda: plot.elasticities(FINITE, "abandon_rate"), "no relative change"),
        (lambda: plot.elasticities(FINITE, parameters=["capacity"]), "unknown real parameter"),
        (lambda: plot.optimum(len, PLANE, {}), "one optimum"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
    assert not pyplot.get_fignums()


def test_the_distribution_is_geometric_and_owns_up_to_its_tail():
    heights = [bar.get_height() for bar in plot.distribution(QUEUE).patches]
    np.testing.assert_allclose(heights, 0.25 * 0.75 ** np.arange(25))  # 0.75²⁵ is the first power below 0.001
    ax = plot.distribution({r"$\bad{ $": QUEUE, "light": QUEUE.replace(arrival_rate=0.4)}, 4, log=True)
    assert entries(ax) == [r"\$\bad{ \$: mean 3, P(N ≥ 4) = 0.32", "light: mean 0.1111"]
    ax.figure.savefig(io.BytesIO(), format="svg")


def test_elasticities_are_exact():
    ax = plot.elasticities(QUEUE)
    found = {tick.get_text(): bar.get_width() for tick, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)}
    assert found == pytest.approx({"arrival rate": 4, "service rate": -4}, rel=1e-12)  # ±1 / (1 − ρ)


def test_an_integer_optimum_is_the_least_of_the_points_that_are_allowed(tmp_path):
    def cost(q, s):
        return s.mean_in_system + q.penalty * s.block_rate

    over, limits, prices = {"capacity": range(5, 12)}, {"wait": lambda q, s: 1.5 - s.mean_wait}, {"penalty": 200}
    best = qjax.minimize(cost, FINITE, over, limits, constants=prices)
    ax = plot.optimum(cost, best, over, limits, constants=prices)
    solutions = [FINITE.replace(capacity=n).solve() for n in over["capacity"]]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [s.mean_in_system + 200 * s.block_rate for s in solutions])
    assert ax.lines[-1].get_xydata().tolist() == [[best.queue.capacity, best.cost]]
    assert ax.patches[0].get_x() == best.queue.capacity + 0.5
    assert entries(ax) == ["breaks wait", "optimum"]

    with pytest.raises(ValueError, match="give the same cost"):
        plot.optimum(cost, best, over, limits, constants={"penalty": 201})
    with pytest.raises(ValueError, match="found under 1 constraint"):
        plot.optimum(cost, best, over, constants=prices)

    limits = {"wait": lambda q, s: 0.5 - s.mean_wait}
    none = qjax.minimize(cost, FINITE, over, limits, constants=prices)
    assert plot.optimum(cost, none, over, limits, constants=prices).get_title().startswith("no optimum")
    save_figure(plot_cost(Landscape.of(none), title=r"$\bad{ $"), tmp_path / "cost.pdf")
    assert (tmp_path / "cost.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_real_parameters_as_a_map_and_as_slices():
    def cost(q, s):
        return s.mean_in_system + q.service_rate + 4 / q.arrival_rate

    over = {"service_rate": (0.5, 6), "arrival_rate": (0.5, 3)}
    best = qjax.minimize(cost, QUEUE, over)
    ax = plot.optimum(cost, best, over)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("service rate", "arrival rate")
    assert ax.collections[0].get_array().min() == pytest.approx(float(best.cost), rel=1e-12)
    assert {"unstable", "stability boundary", "optimum"} <= set(entries(ax))

    μ, drawn = plot.optimum(cost, best, {"service_rate": (1, 4)}).lines[0].get_xydata().T
    λ = best.queue.arrival_rate
    np.testing.assert_allclose(drawn, np.where(μ > λ, λ / (μ - λ) + μ + 4 / λ, np.nan))

    def staffing(q, s):
        return s.mean_in_system + 20 * (s.block_rate + s.balk_rate) + 3 / q.service_time + 0.1 * q.capacity

    over = {"capacity": range(5, 9), "service_time": (0.2, 2), "join_prob": (0.1, 1)}
    best = qjax.minimize(staffing, FINITE, over)
    slices = plot.optimum(staffing, best, over)
    assert [ax.get_xlabel() for ax in slices] == ["capacity", "service time", "join probability"]
    assert [ax.lines[0].get_ydata().min() for ax in slices] == pytest.approx([float(best.cost)] * 3)
