"""An accelerator's own branches lower for CUDA, and call back to the host only where the manual says so.

A default device of "gpu" needs no GPU while a function is only traced, and it keeps those traces apart from a CPU's.
"""

import re

import jax
import numpy as np
import pytest
from oracles import clocks, systems, zoo
from oracles.points import METHODS, build, random_point

import qjax
from qjax.backend.devices import Batch
from qjax.backend.tiles import WIDE_TILE
from qjax.core.batches import run_batch
from qjax.core.lanes import prepared, split
from qjax.models import (
    QBD,
    BatchVacation,
    GeneralService,
    ImpatientVacation,
    MultiServer,
    MultiServerRetrial,
    PhaseTypeQueue,
    RetrialVacation,
)
from qjax.sweeping.measuring import Measuring

OF_THE_CPU = re.compile(r"lapack_|xla_cpu|stablehlo\.(send|recv|infeed|outfeed)")
BURSTS = qjax.MMPP([0.5, 2], [[-1, 1], [2, -2]])
PHASED = PhaseTypeQueue(BURSTS, qjax.Gamma(1, 2), servers=2)


def calls_back(function, *arguments):
    """If it does not, it is lowered too. JAX lowers a callback only for a platform that is there."""
    with jax.default_device("gpu"):
        traced = (function if hasattr(function, "trace") else jax.jit(function)).trace(*arguments)
    try:
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    except ValueError:
        if "pure_callback" in str(traced.jaxpr):
            return True
        raise
    assert "stablehlo." in text
    assert not OF_THE_CPU.search(text)
    return "callback" in text


def check_steady_state(queue, method):
    task, template = Measuring(method, tuple(queue.measures), tuple(queue._reals())[:1]), prepared(queue)
    batch, rows = Batch(2048, 2048, (None,)), np.zeros((1, len(split(template)[0]), 2048))
    assert not calls_back(lambda q: q.solve(method), queue)
    assert not calls_back(jax.grad(lambda q: q.solve(method).mean_in_system), queue)
    assert not calls_back(run_batch.plain, task, batch, template, rows, 0, np.asarray(1e-10))


@pytest.mark.parametrize(
    ("points", "lanes"), [(1000, 1000), (10 * WIDE_TILE, WIDE_TILE), (WIDE_TILE + 2, WIDE_TILE // 2 + 1)]
)
def test_under_jit_the_tiles_are_wide_but_bounded(points, lanes):
    widths = set()

    class Watched(MultiServer):
        def _estimate(self, *arguments):
            widths.add(self.arrival_rate.shape[-1])
            return super()._estimate(*arguments)

    assert not calls_back(lambda rates: Watched(rates, 1, 2).solve(), np.ones(points))
    assert widths == {lanes}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), METHODS)
def test_the_papers_models_need_no_host(model, method):
    check_steady_state(build(model, random_point(model, np.random.default_rng(0))), method)


@pytest.mark.slow
@pytest.mark.parametrize(
    "queue",
    [
        MultiServer(4, 1, 5, impatience_rate=0.1),
        GeneralService(0.5, qjax.Gamma(1, 2), 9),
        MultiServerRetrial(4, 1, 12, 1),
        QBD(2, -3, 1, -1),
        PHASED,
        PHASED.replace(capacity=6),
        zoo.Repairable(1.0, 2.0, 0.1, 1.0),
    ],
    ids=lambda queue: type(queue).__name__,
)
def test_nor_do_the_classic_models_or_a_chain(queue):
    check_steady_state(queue, queue.methods[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "queue", [MultiServer(4, 1, 6), ImpatientVacation(4, 5, 2, 2, 0.5), PHASED], ids=lambda x: type(x).__name__
)
def test_nor_do_a_pmf_and_a_percentile_by_a_model_s_own_method(queue):
    assert not calls_back(lambda q: (q.pmf(5), q.sojourn().quantile(0.99)), queue)


class Desks(qjax.Chain):
    arrival_rate: qjax.PositiveRate
    leavers = {"served": "in_service", "lost": "waiting"}  # noqa: RUF012

    def in_service(self, n, phase):
        return min(n, 2)

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, min(n, 2), "served"
        if n > 2:
            yield n - 1, phase, (n - 2) / 4, "lost"


@pytest.mark.parametrize(
    "queue",
    [
        Desks(1.0),
        pytest.param(RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8), marks=pytest.mark.slow),
        pytest.param(BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, [0.5, 0.3, 0.2]), marks=pytest.mark.slow),
        pytest.param(BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, qjax.Geometric(1.5)), marks=pytest.mark.slow),
    ],
    ids=lambda queue: type(queue).__name__,
)
def test_nor_do_the_percentiles_of_a_chain_that_serves_in_order(queue):
    task, template = Measuring(queue.methods[0], ("wait_p95",), ()), prepared(queue)
    batch, rows = Batch(2048, 2048, (None,)), np.zeros((1, len(split(template)[0]), 2048))
    assert not calls_back(run_batch.plain, task, batch, template, rows, 0, np.asarray(1e-10))
    assert not calls_back(jax.grad(lambda x: queue.replace(arrival_rate=x).sojourn().quantile(0.99)), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["elimination", "iteration"])
def test_nor_does_a_system(method):
    assert not calls_back(lambda rates: systems.Cycle(rates, 0.5, 0.7, jobs=8).solve(method).mean_b, np.ones(3))


@pytest.mark.slow
def test_nor_does_an_optimum():
    def least(rates):
        queue = MultiServer(rates, 2, 1)
        return qjax.minimize(lambda q, s: s.mean_in_system + q.service_rate, queue, {"service_rate": (1, 4)}).cost

    assert not calls_back(least, np.full(3, 0.5))


class Desk(qjax.System):
    arrival_rate: qjax.PositiveRate
    leavers = {"served": "in_service"}  # noqa: RUF012

    def variables(self):
        return {"jobs": range(5)}

    def in_service(self, s):
        return {"jobs": s.jobs > 0}

    def moves(self, s):
        yield qjax.Move(self.arrival_rate, when=s.jobs < 4, jobs=s.jobs + 1)
        yield qjax.Move(1.0, when=s.jobs > 0, name="served", jobs=s.jobs - 1)


ON_NUMPY = {
    "a general clock": lambda x: clocks.Room(x, qjax.Deterministic(1), 5).solve().mean_in_system,
    "a law at moves": lambda x: zoo.Repairable(x).pmf(5, after="served"),
    "a customer who may be passed": lambda x: MultiServerRetrial(x, 1, 2, 1).wait().quantile(0.9),
    "a condition on arrival": lambda x: Desks(x).wait(given=lambda n, _: n > 2).quantile(0.9),
    "a system's line": lambda x: Desk(x).sojourn().quantile(0.9),
    "general patience": lambda x: MultiServer(x, 1, 2, patience=qjax.Gamma(1, 2)).solve().mean_in_system,
    "a mixed service time": lambda x: GeneralService(x, qjax.Uniform(0.5, 1), 5).solve().mean_in_system,
}


@pytest.mark.parametrize("analysis", ON_NUMPY)
def test_what_runs_on_numpy_is_called_back_to(analysis):
    assert calls_back(ON_NUMPY[analysis], np.full(3, 0.5))
