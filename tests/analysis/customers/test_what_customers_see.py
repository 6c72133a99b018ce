"""Conditional waits, laws at events, busy periods and laws in time, against the formulas of the field."""

import math
from typing import ClassVar

import jax
import mpmath
import numpy as np
import pytest
from oracles.clocks import Line, LineSystem, Room, Vacations
from scipy import stats

import qjax
from qjax import Deterministic, Exponential, Gamma, Status
from qjax.models import ImpatientVacation, MultiServer, PhaseTypeQueue, SlottedRetrial


class Servers(qjax.Chain):
    """M/M/c. An alarm sounds as the line passes 60, and a flood may wash everyone away."""

    arrival_rate: qjax.PositiveRate
    servers: int = 1
    flood_rate: qjax.Rate = 0.0
    leavers: ClassVar = {"served": "in_service", "flood": "anyone"}

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate, "opened" if n == 0 else "alarm" if n == 60 else "joined"
        if n:
            yield n - 1, phase, min(n, self.servers), "served"
        if n == 1:
            yield 0, phase, self.flood_rate, "flood"

    def in_service(self, n, phase):
        return min(n, self.servers)


class TestGiven:
    @pytest.mark.parametrize("found", [2, 7, 300])
    def test_those_ahead_make_an_erlang_wait(self, found):
        wait, law = Servers(1.2, 2).wait(given=lambda n, _: n == found), stats.gamma(found - 1, scale=0.5)
        assert [wait.mean, wait.quantile(0.99)] == pytest.approx([law.mean(), law.ppf(0.99)], rel=1e-8)

    def test_those_who_wait_at_all_wait_an_exponential_time(self):
        def late(rate):
            return Servers(rate, 3).wait(given=lambda n, _: n >= 3).quantile(0.9)

        for function in jax.value_and_grad(late), jax.jit(jax.value_and_grad(late)):
            assert list(map(float, function(1.0))) == pytest.approx([math.log(10) / 2, math.log(10) / 4], rel=1e-8)

    @pytest.mark.parametrize(
        "queue",
        [ImpatientVacation(4, 5, 2, 2, 0.5), Vacations(0.6, Gamma(1, 2), Gamma(2, 3), 0.2)],
        ids=["own times", "clocks"],
    )
    def test_the_phases_add_up_to_the_whole(self, queue):
        shares = queue.joint(levels=300).sum(axis=0).tolist()
        each = [queue.sojourn("joined", given=lambda _, phase, x=x: phase == x).sf(1.5) for x in queue.phases]
        assert np.dot(shares, each) == pytest.approx(float(queue.sojourn("joined").sf(1.5)), rel=1e-9)

    def test_a_phase_type_queue_without_a_capacity(self):
        sojourn = PhaseTypeQueue(Exponential(1), Gamma(1, 3), servers=2).sojourn(given=lambda n, _: n < 2)
        assert sojourn.sf(1.2) == pytest.approx(stats.gamma(3, scale=1 / 3).sf(1.2), rel=1e-9)

    def test_a_whole_batch_finds_the_same_state(self):
        """One taken at random from geometric batches has a geometric number of its own batch ahead."""
        wait = Line(Exponential(8), Exponential(1), qjax.Geometric(3)).wait(given=lambda n, _: n == 2)
        assert wait.mean == pytest.approx(2 + 2, rel=1e-9)

    @pytest.mark.parametrize("condition", [lambda n, _: n < 0, lambda n, _: n == 4])
    def test_a_condition_that_no_arrival_meets(self, condition):
        class Small(Room):
            leavers: ClassVar = {"served": "in_service"}

            def in_service(self, n, phase):
                return min(n, 1)

        wait = Small(0.5, Exponential(1), 4).wait(given=condition)
        assert np.isnan([wait.mean, wait.quantile(0.5)]).all()
        assert wait.status == Status.NOT_CONVERGED
        assert "no arrival meets the condition" in repr(wait)

    def test_bad_conditions(self):
        with pytest.raises(TypeError, match="given must be a function"):
            Servers(0.5).wait(given=3)
        with pytest.raises(ValueError, match=r"function of \(n, phase\), raises TypeError"):
            Servers(0.5).wait(given=lambda s: s)
        with pytest.raises(TypeError, match="write it as a Chain"):
            MultiServer(1, 2, 1).wait(given=lambda n, _: n > 0)


class TestAtMoves:
    @pytest.mark.parametrize("service", [Deterministic(1), Gamma(1, 3), qjax.LogNormal(1, 0.3)], ids=repr)
    def test_poisson_arrivals_see_time_averages_and_departures_leave_the_same(self, service):
        chain, system = Line(Exponential(1.6), service), LineSystem(Exponential(1.6), service)
        for when in {"before": "batches"}, {"after": "served"}:
            np.testing.assert_allclose(chain.pmf(40, **when), chain.pmf(40), rtol=1e-9)
            np.testing.assert_allclose(system.marginal("jobs", levels=40, **when), chain.pmf(40), rtol=1e-9)

    def test_arrivals_to_one_exponential_server_see_a_geometric_law(self):
        def empty(gap):
            return Line(Deterministic(gap), Exponential(1)).pmf(1, before="batches")[0]

        root = float(mpmath.findroot(lambda x: mpmath.exp(1.25 * (x - 1)) - x, 0.5))
        found = Line(Deterministic(1.25), Exponential(1)).pmf(9, before="batches")
        np.testing.assert_allclose(found, (1 - root) * root ** np.arange(9), rtol=1e-10)
        for slope in jax.grad(empty), jax.jit(jax.grad(empty)):
            assert slope(1.25) == pytest.approx(root * (1 - root) / (1 - 1.25 * root), rel=1e-8)

    @pytest.mark.parametrize("service", [Exponential(1), Deterministic(1)], ids=repr)
    def test_after_a_batch_all_of_it_is_there(self, service):
        queue = Line(Exponential(8), service, qjax.Geometric(2))
        expected = np.convolve(queue.pmf(12), np.r_[0, 0.5 ** np.arange(1, 12)])[:12]
        np.testing.assert_allclose(queue.pmf(12, after="batches"), expected, rtol=1e-9)

    def test_a_rare_move_beyond_the_usual_truncation(self):
        assert Servers(0.3).pmf(63, after="alarm")[61] == pytest.approx(1)
        assert Servers(0.3).pmf(2, after="alarm").tolist() == [0, 0]

    def test_built_in_models(self):
        queue = SlottedRetrial(arrival_prob=0.1, join_prob=0.9, retry_prob=0.5, service=[0.5, 0.5])
        assert queue.joint(80, before="served").sum() == pytest.approx(1)
        lost = PhaseTypeQueue(Gamma(1, 2), Gamma(1, 2), capacity=3).joint(4, before="blocked")
        assert lost.sum(axis=1).tolist() == pytest.approx([0, 0, 0, 1])
        queue = ImpatientVacation(np.array([3, 4, 9]), 5, 2, 2, 0.5)
        leaving, joint = queue.joint(50, before="gave_up"), queue.joint(50)[..., queue.phases.index("vacation")]
        weights = joint * np.arange(50)
        np.testing.assert_allclose(leaving.sum(axis=-1), weights / weights.sum(axis=1, keepdims=True), atol=1e-12)

    def test_a_move_that_never_happens(self):
        with pytest.warns(UserWarning, match="the move 'flood' never happens"):
            assert np.isnan(Servers(0.5).pmf(3, before="flood")).all()
        time = Servers(0.5).time_until(lambda n, _: n > 1, after="flood")
        assert np.isnan(time.mean)
        assert "the move 'flood' never happens" in repr(time)

    def test_unknown_moves(self):
        with pytest.raises(TypeError, match="unknown move 'left'; its named moves are 'served', 'gave_up'"):
            ImpatientVacation(4, 5, 2, 2, 0.5).pmf(3, after="left")
        with pytest.raises(TypeError, match="no named moves"):
            MultiServer(1, 2, 1).pmf(3, before="arrival")
        with pytest.raises(TypeError, match="not both"):
            Servers(0.5).pmf(3, before="served", after="served")
        with pytest.raises(TypeError, match="start can only be a queue"):
            Servers(0.5).time_until(lambda n, _: n == 0, start=3, after="opened")

    def test_a_busy_period(self):
        class Opening(Line):
            def transitions(self, n, phase):
                for level, target, rate, name in super().transitions(n, phase):
                    yield level, target, rate, name if n else "opened"

        busy = Opening(Exponential(2), qjax.TwoMoments(1, 3)).time_until(lambda n, _: n == 0, after="opened")
        assert [busy.mean, busy.var] == pytest.approx([2, (3 + 0.5) / 0.5**3], rel=1e-9)


class TestInTime:
    def test_many_servers_hold_a_poisson_number(self):
        times = np.array([[0.5, 1], [0, 3]])
        expected = stats.poisson(np.multiply.outer([1, 2], -np.expm1(-times))[..., None]).pmf(np.arange(6))
        for queue in MultiServer(np.array([1, 2]), 1, 60), Servers(np.array([1, 2]), 60):
            np.testing.assert_allclose(queue.transient(times).pmf(6), expected, atol=1e-11)

    def test_the_joint_law_gives_the_shares_and_has_slopes(self):
        def away(rate):
            later = Vacations(rate, Gamma(1, 2), Gamma(2, 3)).transient(4.0)
            return later.joint(levels=40)[:, 0].sum(), later.share_away

        assert away(0.6)[0] == pytest.approx(float(away(0.6)[1]), rel=1e-10)
        first, second = jax.jit(jax.jacfwd(away))(0.6)
        assert first == pytest.approx(float(second), rel=1e-9)

    def test_a_systems_law_is_labelled_by_time(self):
        law = LineSystem(Exponential(2), Gamma(1, 2)).transient([1, 5]).marginal("jobs")
        assert law.dims == ("time", "jobs")
        expected = Line(Exponential(2), Gamma(1, 2)).transient(5).pmf(law.sizes["jobs"])
        np.testing.assert_allclose(law.sel(time=5), expected, atol=1e-11)


@pytest.mark.parametrize("engine", ["auto", "compiled"])
def test_measures_that_differ_only_in_their_condition_are_told_apart(engine):
    for found in 1, 2:
        measures = {"late": lambda q, s, found=found: q.wait(given=lambda n, _: n == found).mean}
        swept = qjax.sweep(Servers(0.5), {"arrival_rate": [0.4]}, measures=measures, engine=engine)
        assert swept.late.item() == pytest.approx(found, rel=1e-9)
