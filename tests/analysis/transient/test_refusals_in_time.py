"""Bad input gets an error that names its cause."""

import jax
import pytest
from in_time_cases import Shop, near
from oracles import zoo

import qjax
from qjax import Steps
from qjax.models import DeterministicBalking, GeneralService, MultiServer, PhaseTypeQueue

QUEUE = MultiServer(1, 2, 1)


class Negative(qjax.Chain):
    rate: qjax.Rate = 1

    def transitions(self, n, phase):
        yield n + 1, phase, self.rate - n / 2.5


class Shrinking(qjax.Chain):
    count: int = 3

    @property
    def phases(self):
        return range(self.count)

    def transitions(self, n, phase):
        yield n, (phase + 1) % self.count, 1.0


def scheduled(queue, **schedule):
    return queue.transient([5], schedule=schedule)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: DeterministicBalking(1, 1, 0.8, 5).transient([1]), "no Markov chain"),
        (lambda: GeneralService(1, qjax.Gamma(0.5, 2.5)).transient([1]), "deterministic or gamma"),
        (lambda: GeneralService(1, qjax.Deterministic(0.5)).time_until(lambda n, _: n > 1), "deterministic or gamma"),
        (lambda: QUEUE.transient([1, -2]), "at least 0, not -2"),
        (lambda: QUEUE.transient([float("inf")]), "finite"),
        (lambda: QUEUE.transient("noon"), "times must be"),
        (lambda: QUEUE.transient([]), "times must be"),
        (lambda: zoo.Slots().transient([1.5]), "whole numbers of slots"),
        (lambda: scheduled(zoo.Slots(), arrival=Steps([0.5], [0.1])), "whole slots"),
        (lambda: QUEUE.transient(1, start=-1), "start must be"),
        (lambda: QUEUE.transient(1, start=2.5), "start must be"),
        (lambda: QUEUE.transient(1, start="empty"), "start must be"),
        (lambda: zoo.Repairable().transient(1, start=(1, "dwn")), "did you mean 'down'"),
        (lambda: Shop().transient(1, start=3), "must be a dict"),
        (lambda: Shop().transient(1, start={"lines": 1}), "did you mean 'line'"),
        (lambda: Shop().transient(1, start={"line": 7}), "values of line are range"),
        (lambda: Shop().transient(1, start=QUEUE), "another sort"),
        (lambda: jax.jit(lambda n: QUEUE.transient(1, start=n))(2), "cannot be traced"),
        (lambda: Steps([0, 0], [1, 2]), "later than the last"),
        (lambda: Steps([0, 1], [1, 2, 3]), "each of its 2 times"),
        (lambda: Steps([0], 1), "must be a list"),
        (lambda: scheduled(QUEUE, arival_rate=Steps([0], [1])), "did you mean 'arrival_rate'"),
        (lambda: scheduled(QUEUE, arrival_rate=[1, 2]), "must be a qjax.Steps"),
        (lambda: scheduled(QUEUE, arrival_rate=Steps([0, 1], [1, -2])), "arrival_rate must be .* not -2"),
        (lambda: scheduled(QUEUE, servers=Steps([0], [1.5])), "servers must be a whole number"),
        (lambda: scheduled(MultiServer(1, 2, 1, capacity=2), servers=Steps([1], [3])), "at least servers"),
        (lambda: scheduled(GeneralService(1, qjax.Exponential(1)), service=Steps([0], [1])), '"service.mean"'),
        (lambda: scheduled(Shop(), room=Steps([1], [2])), "may have line=3"),
        (lambda: scheduled(Shrinking(), count=Steps([1], [2])), "no such phase"),
        (lambda: scheduled(MultiServer([1, 2], 1, 1), service_rate=Steps([0], [[1], [2], [3]])), "broadcast"),
        (lambda: PhaseTypeQueue(qjax.Exponential(1), qjax.Gamma(1, 2), 3).transient(1, (1, (0, 2))), "more in service"),
        (lambda: Negative().transient(1), "n = 3.*negative rate -0.2"),
        (lambda: zoo.Slots(0.9, 0.9).transient(3), "more than 1"),
        (lambda: QUEUE.time_until(15), "must be a function"),
        (lambda: QUEUE.time_until(lambda n: n > 1), r"function of \(n, phase\)"),
        (lambda: QUEUE.time_until(lambda n, phase: n - 3), "True or False"),
        (lambda: Shop().time_until(lambda s: s.line > 1 and s.machine == "up"), "& and |"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_released_class_keeps_its_names():
    class Old(qjax.Chain):
        transient: qjax.Rate = 1

        def transitions(self, n, phase):
            yield n + 1, phase, self.transient
            yield n - 1, phase, n

        @qjax.expectation
        def time_until(self, n, phase):
            return n

    assert Old(transient=2).solve().time_until == near(2)
