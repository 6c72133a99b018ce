"""MultiServer and GeneralService by the textbook routes: in many digits, or from a dense generator."""

import itertools
import math

import mpmath
import numpy as np
from scipy import linalg

mp = mpmath.mp.clone()
mp.dps = 60


def _customers(λ, pmf, servers, throughput, abandon_rate=0, limited=False):
    mean = sum(n * p for n, p in enumerate(pmf))
    waiting = sum((n - servers) * p for n, p in enumerate(pmf) if n > servers)
    full = pmf[-1] if limited else 0
    joining = λ * sum(pmf[:-1] if limited else pmf)
    return {
        "mean_in_system": mean,
        "var_in_system": sum((n - mean) ** 2 * p for n, p in enumerate(pmf)),
        "prob_empty": pmf[0],
        "prob_busy": sum(pmf[1:]),
        "mean_in_queue": waiting,
        "throughput": throughput,
        "balk_rate": 0,
        "abandon_rate": abandon_rate,
        "prob_served": throughput / λ,
        "mean_sojourn": mean / joining,
        "mean_wait": waiting / joining,
        "prob_full": full,
        "block_rate": λ * full,
    }


def erlang_weights(arrival_rate, service_rate, servers, capacity, impatience_rate):
    """The product form, as far as it matters."""
    λ, μ, θ, c = mp.mpf(arrival_rate), mp.mpf(service_rate), mp.mpf(impatience_rate), servers
    weights, largest = [mp.one], mp.one
    for n in itertools.count(1) if capacity is None else range(1, capacity + 1):
        weights.append(weights[-1] * λ / (min(n, c) * μ + max(n - c, 0) * θ))
        largest = max(largest, weights[-1]) if n > c else weights[-1]
        if capacity is None and weights[-1] < largest * 1e-55:
            break
    return weights


def erlang(arrival_rate, service_rate, servers, capacity=None, impatience_rate=0, target_wait=None):
    """The pmf and the measures by the product form. With a `target_wait`, the service level by quadrature."""
    λ, μ, θ, c = mp.mpf(arrival_rate), mp.mpf(service_rate), mp.mpf(impatience_rate), servers
    weights = erlang_weights(λ, μ, c, capacity, θ)
    total = mp.fsum(weights)
    pmf = [weight / total for weight in weights]
    serving = mp.fsum(min(n, c) * p for n, p in enumerate(pmf))
    abandoning = θ * mp.fsum((n - c) * p for n, p in enumerate(pmf) if n > c)
    measures = _customers(λ, pmf, c, μ * serving, abandoning, capacity is not None)
    measures |= {"prob_wait": mp.fsum(pmf[c:capacity]), "utilization": serving / c, "traffic_intensity": λ / (c * μ)}
    if target_wait is None:
        return pmf, measures

    def served_after(x):  # the density of the offered wait, times the chance of lasting that long
        ahead = λ * (-mp.expm1(-θ * x) / θ if θ else x)
        admitted = 1 if capacity is None else mp.gammainc(capacity - c, ahead, regularized=True)
        return c * μ * mp.exp(ahead - (c * μ + θ) * x) * admitted * pmf[c]

    free = mp.fsum(pmf[:c])
    if target_wait and capacity != c:
        scale = served_after(mp.mpf(target_wait)) + free  # quad stops on an absolute error
        free += scale * mp.quad(lambda x: served_after(x) / scale, [0, target_wait], method="gauss-legendre")
    return pmf, measures | {"service_level": free}


def tagged_service_level(pmf, service_rate, servers, capacity, impatience_rate, target_wait):
    """The service level from the chain that follows one arrival through the line, by a matrix exponential."""
    found = np.array(pmf[servers:capacity], float)
    advance = servers * service_rate + np.arange(len(found)) * impatience_rate
    generator = np.diag(np.append(0, -advance - impatience_rate)) + np.diag(advance, -1)
    return float(sum(pmf[:servers])) + found @ linalg.expm(generator * target_wait)[1:, 0]


def _arrivals(λ, law):
    """P(A = 0), P(A = 1), … for A the arrivals in one service, after E[S] and E[S²]."""
    ((name, values),) = law.items()
    if name == "PhaseType":
        start, generator = mp.matrix([values[0]]) / mp.fsum(values[0]), mp.matrix(values[1])
        ones, resolvent = mp.ones(len(values[0]), 1), (λ * mp.eye(len(values[0])) - generator) ** -1
        yield from ((start * (-generator) ** -j * ones)[0] * j for j in (1, 2))
        while True:
            yield -((start := start * resolvent) * generator * ones)[0]
            start *= λ
    mean, shape, *_ = (*map(mp.mpf, values), 1)
    yield from (mean, mean**2 * (1 if name == "Deterministic" else 1 + 1 / shape))
    if name == "Deterministic":
        yield from (mp.exp(-λ * mean) * (λ * mean) ** k / mp.factorial(k) for k in itertools.count())
    p = λ * mean / (λ * mean + shape)
    none, rising = (1 - p) ** shape, itertools.accumulate(itertools.count(), lambda x, k: x * (shape + k), initial=1)
    yield from (none * x * p**k / math.factorial(k) for k, x in enumerate(rising))


def pollaczek_khinchine(arrival_rate, service):
    """The mean size of M/G/1."""
    λ = mp.mpf(arrival_rate)
    mean, square = itertools.islice(_arrivals(λ, service), 2)
    return λ * mean + λ**2 * square / (2 * (1 - λ * mean))


@mp.workdps(500)
def general_service(arrival_rate, service, capacity=None, levels=200):
    """The pmf and the measures by the balance equations at departures, which subtract. `levels` cuts off M/G/1."""
    λ, size = mp.mpf(arrival_rate), capacity or levels
    mean, _, *a = itertools.islice(_arrivals(λ, service), size + 2)
    q = [mp.one]
    for n in range(size - 1):
        q.append((q[n] - q[0] * a[n] - mp.fdot(q[1:], a[n:0:-1])) / a[0])
    scale = 1 + λ * mean * mp.fsum(q) if capacity else 1 / (1 - λ * mean)
    pmf = [x / scale for x in q]
    pmf += [1 - mp.fsum(pmf)] if capacity else []
    return pmf, _customers(λ, pmf, 1, (1 - pmf[0]) / mean, 0, bool(capacity)) | {"traffic_intensity": λ * mean}


def phase_type_pmf(arrival_rate, initial, generator, capacity):
    """The pmf of M/PH/1/K, from the null space of its whole generator."""
    initial, generator = np.array(initial), np.array(generator, float)
    exits, phases = -generator.sum(axis=1), len(initial)
    rates = np.zeros((1 + capacity * phases,) * 2)
    rates[1:, 1:] = np.kron(np.eye(capacity), generator) + arrival_rate * np.eye(capacity * phases, k=phases)
    rates[1:, 1:] += np.kron(np.eye(capacity, k=-1), np.outer(exits, initial))
    rates[0, 1 : 1 + phases], rates[1 : 1 + phases, 0] = arrival_rate * initial, exits
    states = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    return np.append(states[0], states[1:].reshape(capacity, phases).sum(axis=1)) / states.sum()


def slope(function, point, name):
    """The derivative of `function(**point)` in one parameter, from above."""
    step = mp.mpf(10) ** -20
    return (function(**point | {name: point[name] + step}) - function(**point)) / step
