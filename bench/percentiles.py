"""Percentiles of a customer's time: qjax against LINE with a root finder, and against a SciPy script.

Each rival is first held against qjax. Run it with the `bench` dependency group: python bench/percentiles.py
"""

from collections.abc import Callable

import numpy as np
from common import best_of, describe_machine, in_new_process, readable, sized
from problems import DormantWithWaits
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import qjax
from qjax.models import ImpatientVacation, MultiServer, RetrialVacation

CENTRE = MultiServer(arrival_rate=48, service_rate=1, servers=50, impatience_rate=0.5)
SERVER = ImpatientVacation(4, 5, vacation_service_rate=2, vacation_end_rate=2, impatience_rate=0.5)
LEFT_OUT = 1e-10  # of the probability, by the rivals' truncations: enough for six digits of a 99th percentile


def by_line(queue: MultiServer, p: float) -> float:
    """The percentile of the wait of those who are served."""
    from line_solver.api.qsys.abandonment import qsys_erlanga

    def short(t: float) -> float:
        found = qsys_erlanga(queue.arrival_rate, queue.service_rate, queue.impatience_rate, queue.servers, wPoints=[t])
        return float(np.ravel(found["cdfWaitServed"])[0]) - p

    return optimize.brentq(short, 1e-3, 1, rtol=1e-7)


def tagged_chain(queue: ImpatientVacation) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """The start, the generator and the chance of being served, by those ahead: in a vacation, and then out of one."""
    λ, μ, slow, γ, ξ = vars(queue).values()
    normal = int(np.log(LEFT_OUT) / np.log(λ / μ)) + 1
    ratios = λ / (γ + slow + ξ * np.arange(1, normal))
    away = int(np.argmax(np.cumprod(ratios) < LEFT_OUT / 100)) + 2
    k, n, size = np.arange(away), away + np.arange(normal), away + normal  # state `away` is never reached at rest

    def matrix(*moves: tuple[np.ndarray, np.ndarray, np.ndarray | float]) -> sparse.csr_array:
        source, target, rate = map(np.concatenate, zip(*(np.broadcast_arrays(*move) for move in moves), strict=True))
        return sparse.csr_array((rate, (source, target)), shape=(size, size))

    falls = (k[1:], k[:-1], slow + ξ * k[1:]), (n[1:], n[:-1], μ)
    rates = matrix((k[:-1], k[1:], λ), (n[1:-1], n[2:], λ), (k[1:], away + k[1:], γ), falls[0], (n[2:], n[1:-1], μ))
    rates += matrix((n[:2], k[:1], μ))
    balance = (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsc()
    start = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    leaving = np.concatenate([γ + slow + ξ * (k + 1), np.full(normal, μ)])
    generator = matrix(*falls, (k, away + k, γ)) - sparse.diags_array(leaving)
    served = spsolve(-generator.tocsc(), slow * (np.arange(size) == 0) + μ * (np.arange(size) == away))
    return start / (start @ served), generator, served


def by_expm(queue: ImpatientVacation, p: float) -> float:
    """The script as it is usually written."""
    start, generator, served = tagged_chain(queue)
    high = 2 * np.log(1 / (1 - p)) * start @ spsolve(-generator.tocsc(), served)
    return optimize.brentq(lambda t: start @ expm_multiply(generator * t, served) - (1 - p), 0, high, rtol=1e-7)


def by_uniformization(queue: ImpatientVacation, p: float) -> float:
    """The same chain, stepped once by hand for all the root finder's guesses."""
    start, generator, served = tagged_chain(queue)
    rate = -generator.diagonal().min()
    step, left = sparse.eye_array(len(start), format="csr") + generator / rate, [1.0]
    while left[-1] > (1 - p) / 20:
        served = step @ served
        left.append(start @ served)
    k = np.arange(len(left))
    return optimize.brentq(lambda t: stats.poisson.pmf(k, rate * t) @ left - (1 - p), 0, len(left) / rate, rtol=1e-7)


def first_call(who: str) -> float:
    """In a process that has imported what it needs."""
    qjax.models.MultiServer(1, 2, 1).solve()  # JAX starts its backend
    ways = {"qjax": lambda: float(SERVER.sojourn().quantile(0.99)), "expm": lambda: by_expm(SERVER, 0.99)}
    return best_of(ways[who], times=1)


def per_point(queue: qjax.Model, measure: str, rates: np.ndarray, engine: str = "compiled") -> float:
    def sweep() -> None:
        results = qjax.sweep(queue, {"arrival_rate": rates}, measures=[measure], engine=engine, progress=False)
        assert not results.status.any()

    return best_of(sweep) / len(rates)


def report(name: str, rival: Callable[[], float], right: float, ours: float) -> None:
    np.testing.assert_allclose(rival(), right, rtol=1e-5)
    theirs = best_of(rival)
    print(f"  {name:<34}{readable(theirs):>9}  {theirs / ours:,.0f} times qjax")


def main() -> None:
    print(describe_machine("scipy", "line-solver"))
    ours = per_point(CENTRE, "wait_p90", np.linspace(44, 52, sized(100_000, 10)))
    print(f"Erlang A, 50 servers, 90th percentile of the wait: {readable(ours)} a point")
    report("LINE's qsys_erlanga with brentq", lambda: by_line(CENTRE, 0.9), CENTRE.wait().quantile(0.9), ours)

    ours, right = (
        per_point(SERVER, "sojourn_p99", np.linspace(3.6, 4.4, sized(20_000, 10))),
        SERVER.sojourn().quantile(0.99),
    )
    print(f"ImpatientVacation, 99th percentile of the sojourn: {readable(ours)} a point")
    report("SciPy, expm_multiply with brentq", lambda: by_expm(SERVER, 0.99), right, ours)
    report("SciPy, uniformization by hand", lambda: by_uniformization(SERVER, 0.99), right, ours)
    first = {who: min(in_new_process(first_call, who) for _ in range(sized(2, 1))) for who in ("qjax", "expm")}
    print(f"  a first call: qjax {readable(first['qjax'])}, SciPy with expm_multiply {readable(first['expm'])}")

    loads = np.linspace(0.5, 1.1, sized(16_384, 4))
    for queue, measure in [
        (RetrialVacation(1, 2, 0.5, 2, 0.8, 0.2, 0.4, 0.8), "sojourn_p99"),
        (DormantWithWaits(4, 5, 1, 0.2, 3), "wait_p95"),
    ]:
        direct, compiled = (per_point(queue, measure, queue.arrival_rate * loads, x) for x in ("direct", "compiled"))
        print(f"{type(queue).__name__}, {measure}: {readable(compiled)} a point compiled, {readable(direct)} directly")


if __name__ == "__main__":
    main()
