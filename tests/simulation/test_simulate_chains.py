"""Chains, built in or not, simulated from their rules."""

import numpy as np
import pytest
from agreement import assert_agrees

import qjax
from qjax.models import QBD, BatchVacation, ImpatientVacation, MultiServerRetrial, RetrialVacation, SlottedRetrial


class Disasters(qjax.Chain):
    """Pairs arrive, a flaky server works, and now and then all are lost."""

    arrival_rate: qjax.Rate
    flicker_rate: qjax.Rate = 1.0
    phases = ("up", "down")

    def transitions(self, n, phase):
        yield n + 2, phase, self.arrival_rate
        yield n, "down" if phase == "up" else "up", self.flicker_rate
        yield n, phase, 0.5, "checked"
        if n > 0:
            yield 0, phase, 0.2, "wiped"
        if n > 0 and phase == "up":
            yield n - 1, phase, 3.0 * n, "served"

    @qjax.expectation
    def backlog(self, n, phase):
        return n * (phase == "down")


def random_blocks(phases):
    down, local, up = np.random.default_rng(0).random((3, phases, phases)) * [[[1]], [[1]], [[0.6]]]
    return down, local - np.diag((down + local + up).sum(axis=1)), up, local - np.diag((local + up).sum(axis=1))


def test_a_chain_of_ones_own():
    assert_agrees(Disasters(1))


def test_a_chain_that_stays_empty():
    sim = qjax.simulate(Disasters(0), events=512)
    assert (sim.settled, sim.mean_in_system, sim.prob_empty, sim.flow_checked) == (True, 0, 1, 0.5)


@pytest.mark.slow
def test_a_chain_that_is_absorbed():
    class Filling(qjax.Chain):
        rate: qjax.Rate

        def transitions(self, n, phase):
            if n < 3:
                yield n + 1, phase, self.rate

    sim = qjax.simulate(Filling(1), events=2048)
    assert (sim.settled, sim.mean_in_system, sim.var_in_system) == (True, 3, 0)


def test_a_run_in_which_the_size_never_moved_has_not_settled():
    with pytest.warns(RuntimeWarning, match="too short"):
        assert not qjax.simulate(Disasters(1, 1e9), events=512).settled


@pytest.mark.slow
@pytest.mark.parametrize(
    "queue",
    [
        BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(1.5)),  # it has phases that take no time
        RetrialVacation(1, 2.5, 0.5, 2, 0.8, 0.2, 0.4, 0.8),
        SlottedRetrial(0.15, 0.7, 0.4, qjax.Deterministic(2)),  # in discrete time, and its jumps have the period 3
        MultiServerRetrial(2, 1, 3, 0.5),
        QBD(*random_blocks(40)),
    ],
    ids=lambda queue: type(queue).__name__,
)
def test_the_built_in_chains(queue):
    assert_agrees(queue)


@pytest.mark.slow
def test_a_measure_that_is_no_average_is_left_out():
    assert_agrees(ImpatientVacation(3, 5, 2, 2, 0.5), left_out=["mean_sojourn_served"])


@pytest.mark.slow
def test_a_stack_of_blocks_is_refused():
    with pytest.raises(ValueError, match="one point"):
        qjax.simulate(QBD(*(np.stack([block] * 2) for block in random_blocks(2))))
