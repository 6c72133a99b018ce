"""Seeded random problems on every model: the optimum is at least as good as the best point of a dense grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracles.points import build, random_point

import qjax

# For each model a parameter that speeds it up, and a second one.
VARIED = {
    "BatchVacation": {"service_rate": (0.05, 50), "join_prob": (0, 1)},
    "DeterministicBalking": {"service_time": (0.02, 20), "join_prob": (0.01, 1)},
    "RetrialVacation": {"service_rate": (0.05, 200), "working_vacation_end_rate": (0.01, 20)},
    "ImpatientVacation": {"service_rate": (0.05, 50), "impatience_rate": (0, 20)},
    "SlottedRetrial": {"service.mean": (1, 20), "join_prob": (0, 1)},
}


def check_random_problems(model, engines, seed):
    """One for each of the `engines`."""
    rng, over = np.random.default_rng(seed), VARIED[model]
    fixed = {"law": {"Geometric": 2.0}} | ({"capacity": 8} if model == "DeterministicBalking" else {})
    for engine in engines:
        queue = build(model, random_point(model, rng, **fixed))
        prices, ripple = 10 ** rng.uniform(-1, 1, 4), rng.choice([0, 0.3])

        def cost(q, s, prices=prices, ripple=ripple):
            first, second = (q._reals()[path] for path in over)
            speed = first if "service_rate" in over else 1 / first
            waves = 1 + ripple * jnp.sin(4 * jnp.log(first))
            terms = s.mean_in_system, 5 * (1 - s.prob_served), speed * waves, second / (1 + second)
            return sum(price * term for price, term in zip(prices, terms, strict=True))

        axes = [np.geomspace(low or 1e-3, high, 120) for low, high in over.values()]
        axes[1][0] = list(over.values())[1][0]
        dense = queue.replace(**dict(zip(over, [axes[0][:, None], axes[1]], strict=True)))
        solution = dense.solve(engine="direct")
        served = np.nanquantile(solution.prob_served, rng.uniform(0, 0.9)) - 1e-6
        sojourn = np.nanquantile(solution.mean_sojourn, rng.uniform(0.05, 1))
        limits = [lambda q, s, x=served: s.prob_served - x, lambda q, s, x=sojourn: x - s.mean_sojourn]
        feasible = np.all([limit(dense, solution) >= 0 for limit in limits], axis=0)

        best = qjax.minimize(cost, queue, over, limits, engine=engine)
        if feasible.any():
            assert best.status == qjax.Status.OK, (queue, best)
            assert best.cost <= np.asarray(cost(dense, solution))[feasible].min() * (1 + 1e-9), (queue, best)
        if best.status == qjax.Status.OK:
            again = best.queue.solve()
            assert float(cost(best.queue, again)) == pytest.approx(float(best.cost), rel=1e-12)
            assert min(limit(best.queue, again) for limit in limits) >= -1e-10
        else:
            assert best.status == qjax.Status.INFEASIBLE, (queue, best)


@pytest.mark.slow
@pytest.mark.parametrize("model", VARIED)
def test_random_problems(model):
    check_random_problems(model, ["direct"] * 2 + ["compiled"] * 38, seed=0)
