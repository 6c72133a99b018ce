"""Derivatives in every mode, against differences taken in 60 digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import exact
from oracles.points import METHODS, MODELS, build, random_point, stacked
from unoptimised import jit_unoptimised

import qjax

FIXED = {"law": [0.2, 0.3, 0.5]}


def points_of(model, count, seed, **options):
    rng = np.random.default_rng(seed)
    options |= {"capacity": 9} if model == "DeterministicBalking" else {}
    return [random_point(model, rng, **FIXED, **options) for _ in range(count)]


@pytest.mark.parametrize(("model", "method"), METHODS)
def test_gradients_are_right_at_the_edges_and_untouched_by_bad_neighbours(model, method):
    points = points_of(model, 4, seed=5, edges=0.5)
    if method == "quadrature":
        points = [point | {"impatience_rate": point["impatience_rate"] or 1e-3} for point in points]
    first = next(iter(points[0]))
    bad = [points[0] | {first: value} for value in (-1.0, np.nan, np.inf, 1e300)]

    def loss(queue):
        solution = queue.solve(method)
        return jnp.where(solution.status == qjax.Status.OK, solution.mean_in_system**2 / 2, 0).sum()

    gradient = jax.grad(loss)(stacked(model, points + bad))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    for i, point in enumerate(points):
        mean = exact.mean(model, point)
        for name, slopes in gradient._reals().items():
            expected = float(mean * exact.slope(model, point, name))
            assert slopes[i] == pytest.approx(expected, rel=1e-7, abs=1e-10), (name, point)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), METHODS)
def test_the_hessian_under_jit_and_vmap(model, method):
    (point,) = points_of(model, 1, seed=6)
    queue, names = build(model, point), list(point)[0:3:2]
    x = np.array([point[name] for name in names])

    def mean(x):
        return queue.replace(**dict(zip(names, x, strict=True))).solve(method).mean_in_system

    found = jit_unoptimised(jax.vmap(jax.hessian(mean)))(np.stack([x, -x]))
    step = exact.mp.mpf(10) ** -12
    expected = [
        [(exact.slope(model, point | {a: point[a] + step}, b) - exact.slope(model, point, b)) / step for a in names]
        for b in names
    ]
    np.testing.assert_allclose(found[0], np.array(expected, float), rtol=1e-7, atol=1e-9)
    assert np.isfinite(found[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_forward_mode_through_every_measure_and_the_distribution(model):
    (point,) = points_of(model, 1, seed=7)
    queue, name = build(model, point), next(iter(point))

    def everything(x):
        changed = queue.replace(**{name: x})
        return jnp.concatenate([jnp.stack(list(changed.solve().measures.values())), changed.pmf(6)])

    x, step = point[name], 1e-6 * point[name]
    expected = (everything(x + step) - everything(x - step)) / (2 * step)
    np.testing.assert_allclose(jax.jacfwd(everything)(x), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("model", "law"), [("BatchVacation", "batch"), ("SlottedRetrial", "service")])
def test_gradients_inside_a_law(model, law):
    (point,) = points_of(model, 1, seed=8)
    step = exact.mp.mpf(10) ** -15
    slope_of = jax.grad(lambda queue: queue.solve().mean_in_system)

    def difference(changed, base):
        return float((exact.mean(model, point | {law: changed}) - exact.mean(model, point | {law: base})) / step)

    at_the_edge = getattr(slope_of(build(model, point | {law: {"Geometric": 1.0}})), law)
    assert at_the_edge.mean == pytest.approx(difference({"Geometric": 1 + step}, {"Geometric": 1}), rel=1e-8)
    listed = getattr(slope_of(build(model, point | {law: [0.5, 0.5, 0.0]})), law)
    assert listed.probabilities[2] == pytest.approx(difference([0.5, 0.5, step], [0.5, 0.5]), rel=1e-8)


def test_a_point_past_the_depth_cap_spoils_no_shared_gradient():
    queue = qjax.models.ImpatientVacation(4, 5, 2, [2, 1e-12], [0.5, 0])
    assert queue.solve().status.tolist() == [qjax.Status.OK, qjax.Status.NOT_CONVERGED]
    slope = jax.grad(lambda x: jnp.nansum(queue.replace(arrival_rate=x).solve().mean_in_system))(4.0)
    assert slope == pytest.approx(5.107290999578269, rel=1e-9)
