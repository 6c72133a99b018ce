"""The search for the greatest likelihood: quasi-Newton steps from many starts, of which ever fewer go on.

The starts are Erlang laws side by side, each over its own share of the samples. They are the same in every run.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qjax.backend.shapes import Floats
from qjax.fitting.rounded_likelihood import RoundedSamples, chain_of

# How many go on in each round, for how many steps. Likelihoods of sequences have far more local maxima.
ROUNDS_OF_TIMES = (12, 40), (3, 1000)
ROUNDS_OF_SEQUENCES = (32, 30), (10, 100), (3, 600)
FULL_EFFORT = 5  # phases; a sequence with fewer has fewer maxima, and gets fewer climbers in proportion
SEARCHED, RUNS = 2**13, 8  # the starts see so many samples of a longer sequence, in so many runs
REFINED = (2**16, 2, 300), (math.inf, 1, 100)  # then so many samples are seen by so many of the best, for so many steps
PATIENCE, LEAST_GAIN = 6, 3e-7  # a climb ends when so many steps gain less log-likelihood than this for each sample
FLATTEST = 1e5  # the most by which a step may exceed the gradient, when a climb is taken up again
SLOWEST = 1e-3  # rate, over that of the longest time
FAINT = 0.15  # the root of the weight of a move that a start does not favour; from 0 it would never grow


def best_law(times: Floats, phases: int) -> Floats:
    """The point at which independent times, of mean 1, are likeliest."""
    samples = RoundedSamples.of(times, phases, independent=True)
    starts = [_in_series(*branches) for branches in _branches(times, phases, ROUNDS_OF_TIMES[0][0])]
    return _tournament(samples, list(map(_Climber, starts)), ROUNDS_OF_TIMES)[0].point


def best_process(gaps: Floats, phases: int) -> tuple[Floats, RoundedSamples]:
    """The same for a sequence, with the samples as they were seen. It is no worse than the best law of the gaps."""
    samples, random = RoundedSamples.of(gaps, phases, independent=False), np.random.default_rng(0)
    renewal = best_law(gaps, phases)
    rounds = [(math.ceil(count * min(phases / FULL_EFFORT, 1)), steps) for count, steps in ROUNDS_OF_SEQUENCES]
    starts = [_side_by_side(*branches, random) for branches in _branches(gaps, phases, rounds[0][0] - 1)]
    climbers = [_Climber(point) for point in (_restarted(renewal, FAINT), *starts)]
    climbers = _tournament(samples.thinned(SEARCHED, RUNS), climbers, rounds)
    seen = SEARCHED
    for count, going_on, steps in REFINED:
        if len(gaps) > seen:
            seen = int(min(count, len(gaps)))
            climbers = _tournament(samples.thinned(seen, RUNS), climbers, [(going_on, steps)])
    return max(climbers[0].point, _restarted(renewal, 0.0), key=lambda point: samples.log_likelihood(point)[0]), samples


class _Climber(NamedTuple):
    """A point, and what the steps to it have shown of the curvature."""

    point: Floats
    inverse_hessian: Floats | None = None
    loss: float = math.inf  # minus the log-likelihood, per sample


def _tournament(samples: RoundedSamples, climbers: list[_Climber], rounds: Sequence[tuple[int, int]]) -> list[_Climber]:
    """Those of the last round, the best first."""
    for count, steps in rounds:
        climbers = sorted((_climb(samples, climber, steps) for climber in climbers[:count]), key=lambda x: x.loss)
    return climbers


def _climb(samples: RoundedSamples, start: _Climber, steps: int) -> _Climber:
    """By BFGS. Rates are held within the reach of the grid, and pay for straying beyond it."""
    count, shape, losses = len(samples.places), start.point.shape, list[float]()
    low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
    low[:, 0], high[:, 0] = math.log(SLOWEST / (samples.least * 2.0**samples.octaves)), -math.log(samples.least)

    def loss(flat: Floats) -> tuple[float, Floats]:
        point = flat.reshape(shape).clip(low, high)
        (value, gradient), beyond = samples.log_likelihood(point), flat - point.ravel()
        if not (math.isfinite(value) and np.isfinite(gradient).all()):  # a step went so far that a density underflowed
            return -math.log(np.finfo(float).tiny), np.zeros_like(flat)
        return beyond @ beyond - value / count, np.where(beyond, 2 * beyond, -gradient.ravel() / count)

    def stop_when_level(intermediate_result: optimize.OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > PATIENCE and losses[-PATIENCE - 1] - losses[-1] < LEAST_GAIN:
            raise StopIteration

    options = {"maxiter": steps, "gtol": 0, "hess_inv0": _positive_definite(start.inverse_hessian)}
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            loss, start.point.ravel(), method="BFGS", jac=True, callback=stop_when_level, options=options
        )
    return _Climber(found.x.reshape(shape).clip(low, high), found.hess_inv, found.fun)


def _positive_definite(matrix: Floats | None) -> Floats | None:
    """An inverse Hessian without what rounding, or a direction that changes nothing, has done to it."""
    if matrix is None or not np.isfinite(matrix).all():
        return None
    values, vectors = np.linalg.eigh(matrix)
    mended = vectors * values.clip(1 / FLATTEST, FLATTEST) @ vectors.T
    return (mended + mended.T) / 2


def _branches(times: Floats, phases: int, count: int) -> Iterator[tuple[list[int], Floats, Floats]]:
    """For each start, the stages, the mean and the share of some Erlang laws that together have all the phases."""
    random, sums = np.random.default_rng(0), np.append(0, np.cumsum(np.sort(times)))
    for k in range(count):
        number = (phases, 1)[k] if k < 2 else random.integers(2, phases + 1)
        stages = 1 + random.multinomial(phases - number, np.full(number, 1 / number))
        # Every other start gives ever smaller shares to the longer times, to reach a heavy tail.
        shares = random.dirichlet(np.full(number, 4.0)) * (random.uniform(0.15, 0.6) if k % 2 else 1) ** np.arange(
            number
        )
        shares /= shares.sum()
        ends = np.append(0, np.cumsum(shares)) * len(times)
        means = np.diff(np.interp(ends, np.arange(len(sums)), sums)) / np.maximum(np.diff(ends), np.finfo(float).tiny)
        yield stages.tolist(), means.clip(times.min(), times.max()), shares


def _in_series(stages: list[int], means: Floats, shares: Floats) -> Floats:
    """Phases in series, the slowest first. Each branch begins where its own stages do, and passes the quicker ones."""
    firsts = np.zeros(sum(stages))
    firsts[np.cumsum(stages) - 1] = np.sqrt(shares)
    return np.column_stack([np.repeat(np.log(stages / means), stages), np.maximum(firsts, FAINT / 4)])[::-1]


def _side_by_side(stages: list[int], means: Floats, shares: Floats, random: np.random.Generator) -> Floats:
    """After each gap the next branch is chosen by the shares, but tends to be the same."""
    size, lasts = sum(stages), np.cumsum(stages) - 1
    weights = FAINT * random.uniform(0.3, 1, (size, 2 * size))
    onward = np.setdiff1d(np.arange(size), lasts)
    weights[onward, onward + 1] = 1
    staying = random.uniform(0, 0.95)
    chances = staying * np.eye(len(stages)) + (1 - staying) * shares
    weights[np.ix_(lasts, size + lasts + 1 - stages)] = np.sqrt(chances)
    return np.column_stack([np.repeat(np.log(stages / means), stages), weights])


def _restarted(law: Floats, least: float) -> Floats:
    """The process whose gaps are independent, with this law. Its other moves have the weight `least`²."""
    _, d0, d1 = chain_of(law, independent=True)
    chances = np.hstack([d0.clip(0), d1]) / -d0.diagonal()[:, None]
    return np.column_stack([law[:, 0], np.maximum(np.sqrt(chances), least)])
