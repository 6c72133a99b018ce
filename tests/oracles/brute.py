"""Every measure and the distribution, by solving a truncated chain state by state with SciPy."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from oracles import exact

LEVELS = 600


def stationary(moves, start):
    """The probability of each state, and the rate of each named move. A state is (level, phase).

    `moves(level, phase)` yields (level, phase, rate, name). A move past `LEVELS` stops there.
    """
    index, edges, frontier = {start: 0}, [], [start]
    for state in frontier:
        for level, phase, rate, name in moves(*state):
            if rate > 0:
                target = min(level, LEVELS), phase
                if target not in index:
                    index[target] = len(index)
                    frontier.append(target)
                edges.append((index[state], index[target], rate, name))
    sources, targets, rates, names = zip(*edges, strict=True)
    matrix = scipy.sparse.csr_array((rates, (sources, targets)), shape=(len(index),) * 2)
    generator = (matrix - scipy.sparse.diags_array(matrix.sum(axis=1))).T.tocsc()
    # The farthest states go first. SciPy's own order leaves noise of 1e-17 in the tail, which a variance magnifies.
    factors = scipy.sparse.linalg.splu(generator[:0:-1, :0:-1], permc_spec="NATURAL", diag_pivot_thresh=0)
    weights = np.append(1, factors.solve(-generator[:0:-1, [0]].toarray())[::-1])
    weights /= weights.sum()
    assert sum(weights[i] for (level, _), i in index.items() if level == LEVELS) < 1e-13, "the chain is cut too low"
    flows = {}
    for source, rate, name in zip(sources, rates, names, strict=True):
        flows[name] = flows.get(name, 0) + weights[source] * rate
    return dict(zip(index, weights, strict=True)), flows


def expect(law, function):
    return sum(probability * function(*state) for state, probability in law.items())


def _measures(law, size, busy, served, balked=0.0, abandoned=0.0, blocked=0.0, **extra):
    pmf = np.zeros(LEVELS + 2)
    for state, probability in law.items():
        pmf[size(*state)] += probability
    mean = expect(law, size)
    waiting = mean - expect(law, busy)
    return pmf, extra | {
        "mean_in_system": mean,
        "var_in_system": expect(law, lambda *state: (size(*state) - mean) ** 2),
        "prob_empty": pmf[0],
        "prob_busy": expect(law, busy),
        "mean_in_queue": waiting,
        "throughput": served,
        "balk_rate": balked,
        "abandon_rate": abandoned,
        "prob_served": served / (served + balked + abandoned + blocked),
        "mean_sojourn": mean / (served + abandoned),
        "mean_wait": waiting / (served + abandoned),
    }


def _masses(law):
    if isinstance(law, list):
        return list(enumerate(law, 1))
    if "Deterministic" in law:
        return [(law["Deterministic"], 1.0)]
    stop = 1 / law["Geometric"]
    return [(k, stop * (1 - stop) ** (k - 1)) for k in range(1, 60)]


def batch_vacation(λ, μ, α, β, π, r, batch):
    def moves(n, away):
        yield from ((n + k, away, λ * mass * (π if away else 1), None) for k, mass in _masses(batch))
        yield n, not away, β if away else α, None
        if n:
            yield n - 1, away, r if away else μ, "reneged" if away else "served"

    law, flows = stationary(moves, (0, False))
    away = expect(law, lambda n, away: away)
    balked = away * λ * (1 - π) * sum(k * mass for k, mass in _masses(batch))
    return _measures(
        law,
        lambda n, _: n,
        lambda n, away: n > 0 and not away,
        flows["served"],
        balked,
        flows.get("reneged", 0.0),
        prob_vacation=away,
        prob_idle=law[0, False],
    )


def deterministic_balking(λ, time, β, capacity, balk_when="always"):
    law = {(n, None): float(x) for n, x in enumerate(exact.deterministic_balking_pmf(λ, time, β, capacity, balk_when))}
    busy, full = 1 - law[0, None], law[capacity, None]
    balked = λ * (1 - β) * (busy if balk_when == "busy" else 1)
    flows = {"served": busy / time, "balked": balked, "blocked": λ * β * full}
    return _measures(law, lambda n, _: n, lambda n, _: n > 0, **flows, prob_full=full, block_rate=λ * β * full)


def retrial_vacation(λ, μ, ν, α, q, p, θ, η, give_up_when="working_vacation"):
    def moves(n, j):
        table = {
            0: [(1, 0, λ, None), (0, 3, θ, None)],
            1: [(0, 2, λ, None), (0, 3, η, None), (-1, 2, α, None)],
            2: [(1, 2, λ, None), (0, 4, η, None), (0, 1, ν, "served"), (-1, 2, q * α, "left")],
            3: [(0, 4, λ, None), (-1, 4, α, None)],
            4: [(1, 4, λ, None), (-1, 4, q * α * (give_up_when == "busy"), "left")]
            + ([(0, 3, μ, "served")] if n else [(0, 0, p * μ, "served"), (0, 1, (1 - p) * μ, "served")]),
        }
        return [(n + jump, *rest) for jump, *rest in table[j] if n + jump >= 0]

    law, flows = stationary(moves, (0, 3))
    return _measures(
        law,
        lambda n, j: n + (j in (2, 4)),
        lambda n, j: j in (2, 4),
        flows["served"],
        abandoned=flows.get("left", 0.0),
        mean_in_orbit=expect(law, lambda n, j: n),
        prob_vacation=expect(law, lambda n, j: j == 0),
        prob_working_vacation=expect(law, lambda n, j: j in (1, 2)),
    )


def impatient_vacation(λ, μb, μv, γ, ξ):
    def moves(n, away):
        yield n + 1, away, λ, None
        if n and away:
            yield from [(n, False, γ, None), (n - 1, True, μv, "served"), (n - 1, True, n * ξ, "left")]
        elif n:
            yield n - 1, n == 1, μb, "served"

    law, flows = stationary(moves, (0, True))
    chance, time, times = 1.0, 0.0, []
    for k in range(LEVELS + 1):
        ahead, out = μv + k * ξ, γ + μv + (k + 1) * ξ
        chance = (γ + ahead * chance) / out
        time = (chance + γ * (k + 1) / μb + ahead * time) / out
        times.append(time)
    return _measures(
        law,
        lambda n, _: n,
        lambda n, _: n > 0,
        flows["served"],
        abandoned=flows.get("left", 0.0),
        prob_vacation=expect(law, lambda n, away: away),
        mean_in_vacation=expect(law, lambda n, away: n * away),
        mean_in_normal=expect(law, lambda n, away: n * (not away)),
        mean_sojourn_served=expect(law, lambda n, away: times[n] if away else (n + 1) / μb) * λ / flows["served"],
    )


def slotted_retrial(p, α, retry, service):
    def moves(n, left):
        if left:
            yield n + 1, left - 1, α * p, "served" if left == 1 else None
            yield n, left - 1, 1 - α * p, "served" if left == 1 else None
        else:
            yield from ((n, k, p * mass, None) for k, mass in _masses(service))
            yield from ((n - 1, k, (1 - p) * (1 - (1 - retry) ** n) * mass, None) for k, mass in _masses(service))

    law, flows = stationary(moves, (0, 0))
    balked = p * (1 - α) * expect(law, lambda n, left: left > 0)
    orbit = expect(law, lambda n, _: n)
    return _measures(
        law, lambda n, left: n + (left > 0), lambda n, left: left > 0, flows["served"], balked, mean_in_orbit=orbit
    )


def solve(model, parameters):
    """The distribution of N and the measures, for parameters in the order that the model declares them."""
    solvers = [batch_vacation, deterministic_balking, retrial_vacation, impatient_vacation, slotted_retrial]
    return {f.__name__.replace("_", ""): f for f in solvers}[model.lower()](*parameters.values())
