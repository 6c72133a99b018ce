"""Which plot a sweep gets. The results are made up, so that nothing has to compile."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm

from qjax import Status
from qjax.cli.outputs import save_figure
from qjax.plot.panels import plot_sweep

LOADS = np.linspace(0.05, 1.499, 30)


def swept(**grid):
    """An M/M/1 queue's mean over `arrival_rate`, the same along any other axis."""
    blank = xr.DataArray(np.zeros([len(values) for values in grid.values()]), grid, list(grid))
    load = blank + blank.coords.get("arrival_rate", 0.5)
    status = xr.where(load >= 1, Status.UNSTABLE, xr.where(load > 0, Status.OK, Status.INVALID))
    mean = (load / (1 - load)).where(status == Status.OK)
    return xr.Dataset({"mean_in_system": mean, "prob_served": 0 * mean + 1, "status": status, "error": blank})


def legend(ax):
    return [text.get_text() for key in ax.figure.legends for text in key.get_texts()]


def test_one_axis_is_a_sorted_curve_over_the_whole_range():
    results = swept(arrival_rate=LOADS)
    mean, served = plot_sweep(results.isel(arrival_rate=slice(None, None, -1)))
    np.testing.assert_array_equal(mean.lines[0].get_xydata().T, [LOADS, results.mean_in_system])
    assert (mean.get_xlabel(), mean.get_ylabel(), mean.get_yscale()) == ("arrival rate", "mean in system", "log")
    assert mean.get_xlim()[1] > LOADS[-1]
    assert served.get_ylim() == (0.9, 1.1)
    assert legend(mean) == ["unstable"]


def test_a_short_second_axis_is_a_family_of_curves():
    ax = plot_sweep(swept(balk_when=["always", "busy"], arrival_rate=np.geomspace(0.01, 0.5, 9)))[0]
    assert legend(ax) == ["balk when = always", "balk when = busy"]
    assert ax.get_xscale() == "log"


def test_two_long_axes_are_a_heat_map_that_tells_failures_apart():
    results = swept(arrival_rate=LOADS, retry_prob=np.geomspace(0.01, 1, 40))
    results.status[3, 4] = Status.NOT_CONVERGED
    ax = plot_sweep(results)[0]
    values, failures, dots, _ = ax.collections
    np.testing.assert_array_equal(values.get_array().filled(np.nan), results.mean_in_system.T)
    assert isinstance(values.norm, LogNorm)
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("linear", "log", "retry probability")
    assert legend(ax) == ["unstable", "not converged", "stability boundary"]
    shown = failures.to_rgba(np.array([Status.UNSTABLE, Status.NOT_CONVERGED]))
    np.testing.assert_allclose(shown, [patch.get_facecolor() for patch in ax.figure.legends[0].get_patches()])
    assert dots.get_offsets().tolist() == [[LOADS[3], results.retry_prob[4]]]


def test_further_axes_are_sliced_and_the_figure_says_so():
    panels = plot_sweep(swept(capacity=np.arange(1, 8), arrival_rate=LOADS, join_prob=np.linspace(0, 1, 9)))
    assert [ax.get_title().splitlines()[-1] for ax in panels] == [f"capacity = {n}" for n in (1, 3, 5, 7)] * 2
    assert "4 of 7 slices" in panels[0].figure.get_suptitle()


def test_one_point_is_bars():
    (ax,) = plot_sweep(swept(arrival_rate=[0.75]))
    assert [bar.get_width() for bar in ax.patches] == [3, 1]
    assert "arrival rate = 0.75" in ax.figure.get_suptitle()


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "start", "grid"),
    [
        ("a.png", b"\x89PNG", {"arrival_rate": [5, np.nan, 7, 5]}),
        ("a.svg", b"<?xml", {"arrival_rate": LOADS + 2, "service": [f"law {i}" for i in range(9)]}),
        ("a.pdf", b"%PDF", {"arrival_rate": [2]}),
    ],
)
def test_every_format_even_with_no_answer_anywhere(tmp_path, name, start, grid):
    save_figure(plot_sweep(swept(**grid).assign_attrs(title=r"From $1 to \bad{ $2")), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_each_gradient_gets_a_panel():
    results = swept(arrival_rate=LOADS).drop_vars("prob_served")
    wrt = xr.DataArray([1, -1], {"wrt": ["arrival_rate", "batch.mean"]})
    results["d_mean_in_system"] = (1 + results.mean_in_system) ** 2 * wrt
    _, rising, falling = plot_sweep(results)
    assert falling.get_ylabel() == "∂ mean in system / ∂ batch mean"
    assert (rising.get_yscale(), falling.get_yscale()) == ("log", "asinh")
    np.testing.assert_array_equal(falling.lines[0].get_ydata(), results.d_mean_in_system.sel(wrt="batch.mean"))


def test_optima_show_the_best_parameters_the_cost_and_the_prices():
    results = swept(at_most=[1.0, 2, 3]).drop_vars("prob_served")
    ones = xr.ones_like(results.error)
    results["service_rate"] = (5 * ones).assign_attrs(long_name="the best service_rate")
    results["service_rate_at_bound"], results["cost"] = 0 * ones, 7 * ones
    results["slack"] = results["shadow_price"] = ones * xr.DataArray([2, 3], {"constraint": ["mean_wait", "cap"]})
    panels = plot_sweep(results)
    labels = ["best service rate", "cost", "shadow price", "shadow price", "mean in system"]
    assert [ax.get_ylabel() for ax in panels] == labels
    assert [ax.lines[0].get_ydata()[0] for ax in panels] == [5, 7, 2, 3, 1]
    assert panels[0].get_xlabel() == "mean wait at most"


def rows(**columns):
    results = (
        swept(arrival_rate=columns.pop("arrival_rate")).rename_dims(arrival_rate="point").drop_indexes("arrival_rate")
    )
    return results.assign_coords(point=np.arange(results.sizes["point"])).assign_coords(
        {name: ("point", values) for name, values in columns.items()}
    )


def test_scenarios_are_bars_in_their_order_under_their_names():
    results = rows(arrival_rate=[0.75, 2, 0.5, np.nan])
    ax = plot_sweep(results.assign(name=("point", ["peak", "$1 or $2", "quiet", "blank"])))[0]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["peak", r"\$1 or \$2", "quiet", "blank"]
    assert [text.get_text() for text in ax.texts] == ["3", "unstable", "1", "invalid"]
    assert plot_sweep(results)[0].get_yticklabels()[0].get_text() == "arrival rate = 0.75"


def test_many_rows_are_dots():
    loads, others = np.random.default_rng(0).uniform(0.1, 1.2, (2, 6000))
    against = plot_sweep(rows(arrival_rate=loads[:50]))[0]
    x, y = against.collections[0].get_offsets().T
    np.testing.assert_allclose(y.compressed(), (x / (1 - x)).compressed())
    assert y.count() == np.count_nonzero(loads[:50] < 1)

    numbered = plot_sweep(rows(arrival_rate=np.sort(loads[:50]), number=np.arange(50)))
    assert [ax.get_xlabel() for ax in numbered[:2]] == ["arrival rate", "number"]

    plane = plot_sweep(rows(arrival_rate=loads, join_prob=others))[0]
    solved, unstable = plane.collections
    x = solved.get_offsets()[:, 0]
    np.testing.assert_allclose(solved.get_array(), x / (1 - x))
    assert unstable.get_offsets()[:, 0].min() >= 1
    assert "5,000 of 6,000 points" in plane.figure.get_suptitle()
