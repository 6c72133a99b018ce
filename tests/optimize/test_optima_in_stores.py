"""An optimum at every point, written to a store and found on a cluster."""

import numpy as np
import pytest
import xarray as xr
from loopback import local_client

import qjax

QUEUE = qjax.models.GeneralService(arrival_rate=1, service=qjax.Exponential(mean=0.1))
RATES = np.linspace(1, 4, 5)


def least(price, constants, **where):
    """M/M/1, whose best service rate is λ + √(λ / price)."""

    def cost(q, s):
        return s.mean_in_system + (q.price if constants else price) / q.service.mean

    options = {"constants": {"price": price}} if constants else {}
    limits = {"quick": lambda q, s: 9 - s.mean_sojourn}
    over, grid = {"service.mean": (0.01, 2)}, {"arrival_rate": RATES}
    return qjax.minimize(cost, QUEUE, over, limits, grid=grid, measures="mean_wait", **options, **where)


@pytest.fixture(scope="module")
def client():
    with local_client(1, 1) as client:
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("constants", [False, True])
def test_a_cluster_fills_a_store_that_knows_its_problem(client, tmp_path, constants):
    store = tmp_path / "optima.zarr"
    optima = least(2.0, constants, store=store, client=client).load()
    np.testing.assert_allclose(1 / optima["service.mean"], RATES + np.sqrt(RATES / 2), rtol=1e-7)
    assert optima.shadow_price.sel(constraint="quick").values.tolist() == [0] * 5
    xr.testing.assert_identical(least(2.0, constants, store=store), optima)
    with pytest.raises(ValueError, match="holds a different sweep"):
        least(3.0, constants, store=store)
