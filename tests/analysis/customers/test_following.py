"""The tagged customer's chain, against one that is spelled out by brute force."""

from typing import ClassVar

import jax
import numpy as np
import pytest
from following_cases import QUESTIONS, Desks, Lottery, Sleepy, assert_alike, assert_law, near
from oracles.one_customer import OneCustomer

import qjax
from qjax.analysis.customers import following
from qjax.markov.finite import absorption
from qjax.models import QBD, BatchVacation, MultiServerRetrial, RetrialVacation, SlottedRetrial

TIMES = 0, 0.4, 2, 7


def assert_brute_force_agrees(chain, top, times=TIMES):
    oracle = OneCustomer(chain, top)
    for event, of in QUESTIONS:
        assert_law(getattr(chain, event)(of), times, *oracle.law(event, of, times))


def drawn_chain(seed):
    """Servers come and go with the phase, customers come and leave in batches, and some rates change with n."""
    rng = np.random.default_rng(seed)
    servers, room, discrete = [int(rng.integers(1, 4)), int(rng.integers(0, 3))], 6, seed % 5 == 4
    rates, batch = rng.uniform(0.2, 1, (2, 4)) / (20 if discrete else 1), rng.integers(1, 4, 3).tolist()
    knee, pool = int(rng.choice([0, 0, 3])), str(rng.choice(["waiting", "anyone", "first", "last", "in_service"]))

    class Drawn(qjax.Chain):
        scale: qjax.PositiveRate
        phases, discrete_time = (0, 1), discrete
        leavers: ClassVar = {"served": "anyone" if seed % 7 == 6 else "in_service", "lost": pool}
        order, arrivals_overtake = str(rng.choice(["fifo", "random"])), bool(rng.integers(2))

        def transitions(self, n, phase):
            (arriving, serving, losing, switching), busy = rates[phase].tolist(), self.in_service(n, phase)
            if n < room:
                yield min(n + batch[0], room), phase, self.scale * arriving
                yield n + 1, 1 - phase, arriving / 3
            yield n, 1 - phase, switching
            if busy:
                yield n - min(busy, batch[1]), phase, busy * serving * (2 if n > knee else 1), "served"
                yield n - 1, 1 - phase, serving / 2, "served"
                if discrete:
                    yield n, phase, serving, "served"
            if exposed := {"anyone": n, "in_service": busy}.get(pool, n - busy):
                yield n - min(exposed, batch[2]), phase, exposed * losing, "lost"

        def in_service(self, n, phase):
            return min(n, servers[phase])

    return Drawn(1.0)


@pytest.mark.parametrize("seed", [*range(7), *(pytest.param(x, marks=pytest.mark.slow) for x in range(7, 30))])
def test_drawn_chains(seed):
    chain = drawn_chain(seed)
    assert_brute_force_agrees(chain, 6, (0, 1, 9, 40) if chain.discrete_time else TIMES)
    solution = chain.solve()
    assert chain.sojourn("joined").mean == near(solution.mean_sojourn, rel=1e-11)
    assert solution.throughput >= solution.flow_served * (1 - 1e-12)


class Hurried(Desks):
    """The server hurries when many are present, so a wait depends on the first few behind."""

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, self.service_rate * (2 if n > 4 else 1), "served"


class Crowded(Desks):
    """Each customer behind speeds the server up, without end."""

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, self.service_rate * (1 + n / 3), "served"


class Wiped(Desks):
    leavers: ClassVar = {"served": "in_service", "lost": "anyone"}

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, self.service_rate, "served"
            yield 0, phase, self.impatience_rate, "lost"


@pytest.mark.parametrize(
    "chain",
    [
        Sleepy(0.7, 5, 2, 0.4),
        Hurried(0.4, 1, 1),
        Crowded(0.9, 1, 1),
        Wiped(0.3, 1, 1, 0.3),
        Lottery(0.9, 1, 2, 0.5),
        RetrialVacation(0.3, 3, 0.5, 3, 0.3, 0.5, 2, 1.5, "busy"),
        BatchVacation(0.1, 3, 0.5, 2, 0.6, 0.4, [0.7, 0.3]),
        MultiServerRetrial(0.4, 1, 2, 1.5),
        SlottedRetrial(0.1, 0.7, 0.6, [0.5, 0.5]),
        SlottedRetrial(0.05, 0.7, 0.6, qjax.Geometric(1.5)),
        QBD([[3, 1], [0, 2]], [[-5.2, 1], [0.5, -2.9]], [[0.2, 0], [0.1, 0.3]], [[-1.2, 1], [0.5, -0.9]]),
    ],
    ids=lambda chain: type(chain).__name__,
)
def test_endless_chains(chain):
    oracle = OneCustomer(chain, 17 if len(chain.phases) < 4 else 13)
    for event, of in QUESTIONS[::3]:
        sf, mean, _ = oracle.law(event, of, TIMES)
        law = getattr(chain, event)(of)
        np.testing.assert_allclose([*law.sf(np.array(TIMES)), law.mean], [*sf, mean], rtol=0, atol=2e-9)
    assert chain.sojourn("joined").mean == near(chain.solve().mean_sojourn, rel=1e-11)


@pytest.mark.slow
def test_a_geometric_batch_is_the_limit_of_a_list():
    queue, listed = BatchVacation(0.5, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(1.25)), 0.8 * 0.2 ** np.arange(22)
    assert_alike(queue.sojourn(), queue.replace(batch=listed).sojourn())


@pytest.mark.parametrize(
    ("chain", "most"), [(Sleepy(3, 5, 1, 0.2), 4), (Lottery(0.8, 1, 1), 2), (Hurried(1.8, 1, 1), 9)]
)
def test_the_states_grow_with_the_depth_and_not_its_square(chain, most, monkeypatch):
    sizes, real = [], following.tagged_chain

    def counting(census, rates, **options):
        found = real(census, rates, **options)
        sizes.append(found.graph.size / census.high)
        return found

    monkeypatch.setattr(following, "tagged_chain", counting)
    assert chain.sojourn().status == qjax.Status.OK
    assert 0 < max(sizes) <= most


def test_a_rate_of_0_still_has_its_slope():
    class Helped(Desks):
        def transitions(self, n, phase):
            yield n + 1, phase, self.arrival_rate
            if n > 0:
                yield n - 1, phase, self.service_rate + n * self.impatience_rate, "served"

    def median(help):
        return Helped(0.3, 1, 1, help).sojourn().quantile(0.5)

    difference = (4 * median(1e-5) - median(2e-5) - 3 * median(0.0)) / 2e-5
    assert jax.grad(median)(0.0) == near(difference, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("chain", [Sleepy(1, 5, 1, 0.2), MultiServerRetrial(0.3, 1, 2, 0.5)], ids=["banded", "wide"])
def test_the_transform_agrees_with_uniformization(chain, monkeypatch):
    def found():
        sojourn = chain.sojourn(engine="direct")
        slope = jax.grad(lambda x: chain.replace(arrival_rate=x).sojourn().quantile(0.99))(chain.arrival_rate)
        return [*sojourn.sf(np.array([0.3, 4])), sojourn.quantile(0.9999), slope]

    expected = found()
    monkeypatch.setattr(absorption, "BANDED_STEPS", 1)
    monkeypatch.setattr(absorption, "SPARSE_STEPS", 1)
    monkeypatch.setattr("qjax.markov.finite.graph.WIDEST_BAND", 48 if isinstance(chain, Sleepy) else 0)
    monkeypatch.setattr(following, "SPARE_LEVELS", 40)  # so that the graph is made anew
    np.testing.assert_allclose(found(), expected, rtol=1e-7, atol=1e-10)


def test_stiff_rates():
    """A server that flickers on and off a billion times as fast as it serves works at half speed."""
    flickering = BatchVacation(0.4, 1, 1e9, 1e9, 1, 0)
    assert flickering.sojourn().quantile(0.99) == near(np.log(100) / 0.1, rel=1e-7)


@pytest.mark.slow
def test_a_load_of_0_999():
    assert Desks(0.999, 1, 1).sojourn().quantile(0.9999) == near(1000 * np.log(1e4), rel=1e-7)


@pytest.mark.slow
def test_random_order_at_a_load_of_0_999():
    """Given that there is a wait, its second moment is 1 / (1 − ρ/2) times that in order of arrival."""
    wait = Lottery(0.999, 1, 1).wait()
    assert wait.var + wait.mean**2 == near(2 * 0.999e6 / (1 - 0.999 / 2), rel=1e-9)
    assert wait.sf(1000.0) == near(0.279732, abs=5e-4)  # Kingman's limit, 2 √x K₁(2 √x)


def test_times_in_slots_are_whole():
    sojourn = SlottedRetrial(0.2, 0.7, 0.4, [0.2, 0.5, 0.3]).sojourn()
    shares = np.array([0.01, 0.5, 0.9999])
    slots = sojourn.quantile(shares)
    assert (slots % 1 == 0).all()
    assert (sojourn.cdf(slots - 1) < shares).all()
    assert (sojourn.cdf(slots) >= shares).all()
    assert sojourn.sf(np.array([0, 0.9, 1e9])).tolist() == near([1, 1, 0])


@pytest.mark.slow
def test_a_long_time_in_slots_keeps_its_ripples(monkeypatch):
    """A fixed service time makes the chain nearly periodic."""
    wait, slots = SlottedRetrial(0.98 / 3.98, 1, 0.1, qjax.Deterministic(3)).wait(), np.arange(2100.0, 2106)
    stepped = [*wait.sf(slots), wait.quantile(0.9999)]
    assert np.ptp(np.diff(stepped[:-1])) > 1e-8
    monkeypatch.setattr("qjax.markov.finite.slotted_absorption.FIRST_STEPS", 2048)
    monkeypatch.setattr("qjax.markov.finite.slotted_absorption.FAR_STEPS", 0)
    np.testing.assert_allclose([*wait.sf(slots), wait.quantile(0.9999)], stepped, rtol=0, atol=1e-10)


def test_too_many_states_are_declined(monkeypatch):
    monkeypatch.setattr("qjax.analysis.customers.tagged.MOST_STATES", 100)
    wait = Crowded(0.91, 1, 1, capacity=1000).wait()
    assert wait.status == qjax.Status.NOT_CONVERGED
    assert np.isnan([wait.mean, wait.sf(1), wait.quantile(0.5)]).all()
