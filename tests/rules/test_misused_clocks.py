"""A clock or a batch that is misused gets an error that names the state, the line and what to write."""

from typing import ClassVar

import numpy as np
import pytest
from oracles.clocks import Breakdowns, Line, LineSystem, Priorities, Vacations

import qjax
from qjax import Deterministic, Exponential, Gamma, Move, Status

LAWS = pytest.mark.parametrize("law", [Deterministic(1), Gamma(1, 2), Exponential(1)], ids=repr)


def chain_with(rule, law=None, **declared):
    class Written(qjax.Chain):
        service: qjax.TimeLaw
        other: qjax.TimeLaw = Deterministic(2)
        batch: qjax.CountLaw = qjax.Geometric(2)
        chance: qjax.Probability = 0.5

        def transitions(self, n, phase):
            yield n + 1, phase, 0.1
            if n > 0:
                yield rule(self, n, phase)

    return type("Written", (Written,), declared)(law or Deterministic(1))


def system_with(rule, law=None, values=qjax.UNBOUNDED):
    class Written(qjax.System):
        service: qjax.TimeLaw
        other: qjax.TimeLaw = Deterministic(2)
        batch: qjax.CountLaw = qjax.Geometric(2)
        chance: qjax.Probability = 0.5

        def variables(self):
            return {"jobs": values}

        def moves(self, s):
            yield Move(0.1, s.jobs < 3, jobs=s.jobs + 1)
            yield rule(self, s)

    return Written(law or Deterministic(1))


@LAWS
def test_a_clock_for_several_servers(law):
    advice = r"line \d+ .* add up to 2, not 1\. .* min\(n, c\) \* self\.service_rate"
    with pytest.raises(ValueError, match=f"in state n = 2, .*{advice}"):
        chain_with(lambda q, n, phase: (n - 1, phase, min(n, 3) * q.service), law).solve()
    with pytest.raises(ValueError, match=f"in the state jobs=2, .*{advice}"):
        system_with(lambda q, s: Move(np.minimum(s.jobs, 3) * q.service, jobs=s.jobs - 1), law).solve()


@LAWS
def test_a_branch_that_is_missing(law):
    advice = r"line \d+ .* add up to 0.5, not 1\. Add a move for the rest"
    chain = chain_with(lambda q, n, phase: (n - 1, phase, q.chance * q.service), law)
    system = system_with(lambda q, s: Move(q.chance * q.service, s.jobs > 0, jobs=s.jobs - 1), law)
    for queue, state in (chain, "n = 1"), (system, "jobs=1"):
        with pytest.raises(ValueError, match=f"state {state}, .*{advice}"):
            queue.solve()
        with pytest.raises(ValueError, match=advice):
            qjax.simulate(queue)
        assert qjax.sweep(queue, {"chance": [0.5, 1]}).status.values.tolist() == [Status.INVALID, Status.OK]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda q, n, phase: (n - 1, phase, q.service + 1), "make one move for the clock, and another for the rest"),
        (lambda q, n, phase: (n - 1, phase, q.service + q.other), "one move for the clock"),
        (lambda q, n, phase: (n - 1, phase, Deterministic(1)), "annotated qjax.TimeLaw"),
        (lambda q, n, phase: (n - 1, phase, q.batch), "annotated qjax.TimeLaw"),
        (lambda q, n, phase: (n - 1, phase, 1 / q.service), "give the clock itself"),
        (lambda q, n, phase: (n + q.service, phase, 1.0), "annotated qjax.CountLaw"),
        (lambda q, n, phase: (n - q.batch, phase, 1.0), "make a move for each size"),
        (lambda q, n, phase: (min(n + q.batch, 9), phase, 1.0), "make a move for each size"),
        (lambda q, n, phase: (n + 2 * q.batch, phase, 1.0), "make a move for each size"),
    ],
)
def test_a_law_in_the_wrong_place_in_a_chain(rule, message):
    with pytest.raises(ValueError, match=rf"in state n = 1, the rule at .*line \d+ \(`.*`\) .*{message}"):
        chain_with(rule).solve()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda q, s: Move(np.where(s.jobs > 1, q.service, q.other), s.jobs > 0, jobs=0), "make a Move for each"),
        (lambda q, s: Move(q.service + 1, s.jobs > 0, jobs=0), "one move for the clock"),
        (lambda q, s: Move(1 / q.service, s.jobs > 0, jobs=0), "give the clock itself"),
        (lambda q, s: Move(1.0, jobs=np.minimum(s.jobs + q.batch, 3)), "make a move for each size"),
        (lambda q, s: Move(1.0, jobs=s.jobs - q.batch), "make a move for each size"),
    ],
)
def test_a_law_in_the_wrong_place_in_a_system(rule, message):
    with pytest.raises(ValueError, match=rf"the rule at .*line \d+ \(`.*`\) .*{message}"):
        system_with(rule).solve()


def test_a_batch_of_any_size_needs_room():
    with pytest.raises(ValueError, match=r"jobs, which must then be qjax\.UNBOUNDED"):
        system_with(lambda q, s: Move(1.0, jobs=s.jobs + q.batch), values=range(9)).solve()


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"resumes": ("servise",)}, "^resumes must name clocks: .*did you mean 'service'"),
        ({"restarts": {"served": "nothing"}}, r"restarts\['served'\] must name clocks"),
        ({"restarts": {"serve": "service"}}, "names of moves as its keys: .*did you mean 'served'"),
        ({"restarts": ("service",)}, "restarts must be a dict"),
        ({"discrete_time": True}, "clocks run in continuous time"),
    ],
)
def test_wrong_declarations(declared, message):
    with pytest.raises(ValueError, match=message):
        chain_with(lambda q, n, phase: (n - 1, phase, q.service, "served"), **declared).solve()


def test_a_stream_needs_its_own_annotation():
    with pytest.raises(TypeError, match=r"annotate it as qjax\.ArrivalProcess"):
        Line(Exponential(2), qjax.MMPP([1, 2], [[0, 1], [1, 0]]))


@pytest.mark.parametrize(
    ("model", "state", "mean"), [(Line, "n = 1", "mean_in_system"), (LineSystem, "jobs=1", "mean_jobs")]
)
def test_two_general_clocks_are_for_a_simulation(model, state, mean):
    queue = model(Deterministic(2), qjax.Uniform(0.5, 1.5))
    with pytest.raises(ValueError, match=rf"state {state}, the clocks arrivals and service .*TwoMoments.*simulate"):
        queue.solve()
    found = qjax.simulate(queue, events=2048).measures[mean]
    assert found.low < 0.5 < found.high < 0.505  # nobody ever waits
    with pytest.raises(ValueError, match="may have no steady state"):
        qjax.simulate(model(Deterministic(1), Deterministic(1.5)))


def test_too_many_stages_are_for_a_simulation_too():
    queue = Line(Gamma(2, 40), Gamma(1, 40))
    with pytest.raises(ValueError, match="more than 512 phases"):
        queue.solve()
    assert qjax.simulate(queue, events=2048).flow_served == pytest.approx(0.5, rel=0.01)


def test_times_need_phase_type_clocks():
    chain, system = Vacations(0.5, Gamma(1, 2), Deterministic(1)), Priorities(0.1, 0.1, Gamma(1, 1.5), Gamma(1, 2))
    asked = {
        "vacation": [
            chain.wait,
            chain.sojourn,
            lambda: chain.transient([1]),
            lambda: chain.time_until(lambda n, _: n > 1).mean,
        ],
        "high_service": [lambda: system.transient([1]), lambda: system.time_until(lambda s: s.low > 1).mean],
    }
    for clock, questions in asked.items():
        for question in questions:
            with pytest.raises(ValueError, match=f"need phase-type clocks.*{clock} is a general.*TwoMoments"):
                question()
    with pytest.raises(ValueError, match="need phase-type clocks"):
        qjax.sweep(chain, {"arrival_rate": [0.1]}, measures=["wait_p99"])


def test_a_running_clock_cannot_change_its_number_of_phases():
    with pytest.raises(ValueError, match=r"service may be running .* 2 phases before and 3 after"):
        Breakdowns(0.5, 0.1, Gamma(1, 3), Gamma(1, 2)).transient(
            [1], start=Breakdowns(0.5, 0.1, Gamma(1, 2), Gamma(1, 2))
        )


def test_a_wait_that_depends_on_the_rest_of_a_geometric_batch():
    class InAnyOrder(Line):
        order: ClassVar = "random"

    with pytest.raises(ValueError, match="a batch must have a largest size"):
        _ = InAnyOrder(Exponential(8), Exponential(1), qjax.Geometric(2)).wait().mean
    queue = InAnyOrder(Exponential(8), Exponential(1), [0.5, 0.25, 0.25])
    assert queue.wait().mean == pytest.approx(queue.solve().mean_wait, rel=1e-9)
