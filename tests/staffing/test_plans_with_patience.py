"""Plans for callers who have a law of patience, against a search through every number of servers."""

import numpy as np
import pytest
from scipy import stats

import qjax
from qjax import Status
from qjax.models import MultiServer

QUEUE = MultiServer(arrival_rate=1, service_rate=1, servers=1, target_wait=0.1)
LAWS = [qjax.Deterministic(0.05), qjax.Gamma(0.5, 3), qjax.Empirical([0, 0.2, 3]), stats.lomax(3)]


def fewest(queue, level):
    levels = qjax.sweep(queue, {"servers": range(1, 70)}, measures=["service_level"]).service_level
    return levels[levels >= level][0]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
@pytest.mark.parametrize(("level", "room"), [(0.8, None), (0.3, None), (0.95, 3)])
def test_the_fewest_servers(law, level, room):
    queue = QUEUE.replace(patience=law, waiting_room=room)
    plan = qjax.staff(queue, {"arrival_rate": [0, 0.4, 45]}, level)
    expected = [fewest(queue.replace(arrival_rate=rate), level) for rate in (0.4, 45)]
    assert plan.servers.values.tolist() == [0, *(x.servers.item() for x in expected)]
    np.testing.assert_allclose(plan.service_level, [1, *expected], rtol=1e-12)


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_column_of_exponential_means_is_erlang_a(engine):
    rates, means = np.exp(np.random.default_rng(0).uniform([[-2], [-4]], [[9], [3]], (2, 30)))
    queue, options = QUEUE.replace(patience=qjax.Exponential(1)), {"max_occupancy": 0.97, "engine": engine}
    plan = qjax.staff(queue, {"arrival_rate": rates, "patience.mean": means}, **options)
    erlang = qjax.staff(QUEUE, {"arrival_rate": rates, "impatience_rate": 1 / means}, **options)
    np.testing.assert_array_equal(plan.servers, erlang.servers)
    np.testing.assert_allclose(
        [plan.service_level, plan.occupancy], [erlang.service_level, erlang.occupancy], rtol=1e-11
    )


def test_a_column_of_whole_laws():
    laws = [LAWS[0], None, LAWS[1], LAWS[0]]
    plan = qjax.staff(QUEUE, {"arrival_rate": [30] * 5, "patience": [*laws, "short"]})
    alone = [fewest(QUEUE.replace(arrival_rate=30, patience=law), 0.8).servers.item() for law in laws]
    np.testing.assert_array_equal(plan.servers, [*alone, np.nan])
    assert plan.status[-1] == Status.INVALID


def test_an_interval_out_of_range_is_invalid_unless_nobody_comes():
    points = {
        "arrival_rate": [5, 5, 5, 5, 0],
        "patience.high": [2, 0.5, np.nan, 2, -1],
        "impatience_rate": [0, 0, 0, 1, 0],
    }
    plan = qjax.staff(QUEUE.replace(patience=qjax.Uniform(1, 2)), points)
    assert plan.status.values.tolist() == [Status.OK, *[Status.INVALID] * 3, Status.OK]


def test_carry_over_is_refused():
    with pytest.raises(ValueError, match="give an impatience_rate"):
        qjax.staff(QUEUE.replace(patience=LAWS[0]), {"arrival_rate": [5]}, interval=1, carry_over=True)
