"""Arrays of rates, laws of counts, signed numbers, switches and lists of thresholds as a chain's parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qjax


class Modulated(qjax.Chain):
    arrival_rates: qjax.Rates
    switching: qjax.Rates
    service_rate: qjax.PositiveRate

    @property
    def phases(self):
        return range(len(self.arrival_rates))

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rates[phase]
        if n > 0:
            yield n - 1, phase, self.service_rate
        for other in self.phases:
            if other != phase:
                yield n, other, self.switching[phase, other]


class Batches(qjax.Chain):
    arrival_rate: qjax.Rate
    batch: qjax.CountLaw

    def transitions(self, n, phase):
        for size, probability in enumerate(self.batch.probabilities(3), 1):
            yield n + size, phase, self.arrival_rate * probability
        if n > 0:
            yield n - 1, phase, 1.0


class Staged(qjax.Chain):
    bonus: float
    steps: tuple[int, ...]
    capped: bool = False

    def transitions(self, n, phase):
        if not (self.capped and n >= 6):
            yield n + 1, phase, 0.7
        if n > 0:
            yield n - 1, phase, 1 + self.bonus * sum(n >= step for step in self.steps)


SWITCHING = np.array([[-0.3, 0.3, 0], [0, -0.5, 0.5], [0.2, 0.1, -0.3]])


def modulated_mean(rates, switching, service_rate, levels=120):
    off = switching - np.diag(np.diag(switching))
    moves = np.kron(np.eye(levels, k=1), np.diag(rates)) + np.kron(np.eye(levels), off)
    moves += service_rate * np.kron(np.eye(levels, k=-1), np.eye(len(rates)))
    equations = (moves - np.diag(moves.sum(axis=1))).T
    equations[0] = 1
    return np.linalg.solve(equations, np.eye(len(moves))[0]) @ np.arange(levels).repeat(len(rates))


def birth_death_mean(ratios):
    weights = np.cumprod([1, *ratios])
    return weights @ np.arange(len(weights)) / weights.sum()


@pytest.mark.parametrize("engine", ["direct", pytest.param("compiled", marks=pytest.mark.slow)])
def test_arrays_of_rates_are_shared_by_every_point(engine):
    means = Modulated([0.2, 0, 1.5], SWITCHING, [2, 3]).solve(engine=engine).mean_in_system
    np.testing.assert_allclose(means, [modulated_mean([0.2, 0, 1.5], SWITCHING, mu) for mu in (2, 3)], rtol=1e-9)


def test_a_gradient_reaches_each_entry():
    rates = np.array([0.2, 0.4, 1.5])
    slopes = jax.grad(lambda q: q.solve(engine="direct").mean_in_system)(Modulated(rates, SWITCHING, 2))
    step = 1e-5 * np.eye(3)
    by_rate = modulated_mean(rates + step[2], SWITCHING, 2) - modulated_mean(rates - step[2], SWITCHING, 2)
    nudge = np.outer(step[2], np.eye(3)[1])
    by_switch = modulated_mean(rates, SWITCHING + nudge, 2) - modulated_mean(rates, SWITCHING - nudge, 2)
    found = slopes.arrival_rates[2], slopes.switching[2, 1]
    np.testing.assert_allclose(found, np.array([by_rate, by_switch]) / 2e-5, rtol=1e-5)


def test_a_queue_with_arrays_is_swept_and_tuned():
    queue = Modulated([0.2, 0, 1.5], SWITCHING, 2)
    grid = {"arrival_rates": [[0.2, 0, 1.5], [1, 1, 1]], "service_rate": [2, 3]}
    np.testing.assert_allclose(qjax.sweep(queue, grid, engine="direct").mean_in_system[1], [1, 0.5])
    even = queue.replace(arrival_rates=[1, 1, 1])
    over = {"service_rate": (1.1, 5)}
    best = qjax.minimize(lambda q, s: s.mean_in_system + q.service_rate, even, over=over, engine="direct")
    assert best.parameters["service_rate"] == pytest.approx(2)


@pytest.mark.parametrize("batch", [[0.5, 0.5], [0.2, 0.3, 0.4, 0.1], qjax.Geometric(2), qjax.Deterministic(2)])
def test_a_law_of_counts_gives_its_first_probabilities(batch):
    queue = Batches(0.2, batch)
    listed = {qjax.Geometric(2): [0.5, 0.25, 0.125], qjax.Deterministic(2): [0, 1, 0]}
    first = np.array([*batch, 0][:3] if isinstance(batch, list) else listed[batch])
    np.testing.assert_allclose(queue.batch.probabilities(3), first)
    load, pairs = 0.2 * first @ [1, 2, 3], 0.2 * first @ [1, 3, 6]
    assert queue.solve(engine="direct").mean_in_system == pytest.approx(pairs / (1 - load), rel=1e-9)


def test_slopes_and_sweeps_reach_inside_a_law_of_counts():
    slope = jax.grad(lambda mean: Batches(0.2, qjax.Geometric(mean)).solve(engine="direct").mean_in_system)(1.0)
    assert slope == pytest.approx((0.2 * 2 * 0.8 + 0.2 * 0.2) / 0.8**2)
    swept = qjax.sweep(Batches(0.2, qjax.Deterministic(1)), {"batch.value": [1, 3]}, engine="direct")
    np.testing.assert_allclose(swept.mean_in_system, [0.25, 3])


def test_signed_numbers_switches_and_thresholds():
    grid = {"capped": [False, True], "steps": [(2, 4), (3,)], "bonus": [-0.1, 0.5]}
    swept = qjax.sweep(Staged(0, ()), grid, measures=["mean_in_system"], engine="direct").mean_in_system
    for capped, top in {False: 500, True: 6}.items():
        ratios = [0.7 / (1 - 0.1 * ((n >= 2) + (n >= 4))) for n in range(1, top + 1)]
        assert swept.sel(capped=capped, steps="[2, 4]", bonus=-0.1) == pytest.approx(birth_death_mean(ratios))


def test_a_sign_is_not_taken_for_granted_in_the_search_for_overload():
    class Dip(qjax.Chain):
        """Were `sign` at least 0, service could only quicken. At −1 it all but stops between two powers of 2."""

        sign: float

        def transitions(self, n, phase):
            yield n + 1, phase, 1.0
            if n > 0:
                slow, quick = jnp.tanh(jnp.maximum(n * 1.0 - 300, 0)), jnp.tanh(jnp.maximum(n * 1.0 - 480, 0))
                yield n - 1, phase, 2 + self.sign * 1.9 * slow + 1.9 * quick

    n = np.arange(1, 900)
    ratios = 1 / (2 - 1.9 * np.tanh(np.maximum(n - 300, 0)) + 1.9 * np.tanh(np.maximum(n - 480, 0)))
    assert Dip(-1).solve(engine="direct").mean_in_system == pytest.approx(birth_death_mean(ratios))


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Modulated([1, -1, 1], SWITCHING, 2), "arrival_rates must be a vector or a matrix"),
        (lambda: Modulated([1, 1], [[-1, 2], [3, 4]], 2), "switching must be"),
        (lambda: Modulated([1, np.nan], SWITCHING, 2), "arrival_rates must be"),
        (lambda: Modulated(1, SWITCHING, 2), "arrival_rates must be"),
        (lambda: Batches(1, [0.5, 0.4]), "add up to 1"),
        (lambda: Batches(1, qjax.Deterministic(1.5)), "batch.value must be a whole number"),
        (lambda: Staged(np.inf, ()), "bonus must be a finite number"),
        (lambda: Staged(0, (1.5,)), "steps must be a flat list of whole numbers"),
        (lambda: Staged(0, (), capped="no"), "capped must be true or false"),
    ],
)
def test_a_value_of_the_wrong_kind_is_refused(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make()
