import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import qjax


def drawn(*arguments):
    return qjax.plot.policy(*arguments, ax=Figure().subplots())


@pytest.fixture(scope="module")
def best():
    def cost(q, s):
        return 2 * s.mean_in_system + 2 * q.vacation_end_rate + q.service_rate**2 / 4

    queue = qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5)
    return qjax.control(cost, queue, {"vacation_end_rate": [0.5, 8], "service_rate": [5, 7]})


def test_one_variable_is_drawn_as_steps_past_the_last_change(best):
    chosen = best.policy.sel(phase="normal")
    steps = drawn(chosen, "service_rate").patches[0].get_data().values
    np.testing.assert_array_equal(steps, chosen.service_rate[: len(steps)])
    assert steps[-1] == 7
    assert len(steps) < chosen.sizes["n"]


def test_two_variables_are_drawn_as_a_map_with_a_key(best):
    ax = drawn(best, "vacation_end_rate")
    cells = ax.collections[0].get_array().T
    np.testing.assert_array_equal(np.ma.filled(0.5 + 7.5 * cells, np.nan), best.policy.vacation_end_rate[: len(cells)])
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["vacation end rate = 0.5", "vacation end rate = 8"]
    assert [x.get_text() for x in ax.get_yticklabels()] == ["vacation", "normal"]


def test_options_are_named_on_the_axis_and_many_numbers_get_a_scale():
    ax = drawn(xr.DataArray(["shut", "open", "shut"], dims="n", name="door"))
    assert [x.get_text() for x in ax.get_yticklabels()] == ["open", "shut"]
    ax = drawn(xr.DataArray(np.arange(20).reshape(4, 5), dims=("a", "b"), name="servers"))
    assert ax.figure.axes[1].get_ylabel() == "servers"


def test_what_cannot_be_drawn_is_refused(best):
    with pytest.raises(ValueError, match="name the parameter"):
        drawn(best)
    with pytest.raises(ValueError, match="one or two variables"):
        drawn(best.policy.expand_dims(more=2), "service_rate")
    with pytest.raises(ValueError, match="grows without bound"):
        drawn(qjax.control(lambda q, s: s.mean_in_system, qjax.models.MultiServer(5, 1, 1), {"servers": [1, 2]}))
