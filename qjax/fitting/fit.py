"""`fit_time` and `fit_arrivals`, and their result."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
from numpy.typing import ArrayLike

from qjax.backend.arrays import on_jax
from qjax.backend.platforms import keeping_to_the_cpu
from qjax.backend.shapes import Floats
from qjax.core.display import html_table
from qjax.core.distributions.arrivals import MAP
from qjax.core.distributions.times import PhaseType
from qjax.core.kinds import Count
from qjax.fitting.ascent import best_law, best_process
from qjax.fitting.fitted_chains import FittedChain
from qjax.fitting.observations import checked_times, spread_ties, spread_zeros
from qjax.fitting.rounded_likelihood import chain_of

MOST_TIME_PHASES, MOST_ARRIVAL_PHASES = 32, 12  # a fit then takes about a minute
SHOWN_PERCENTILES = 50, 90, 99, 99.9
SHOWN_LAGS = 1, 10
BISECTIONS = 6  # each into 64 parts, which finds a percentile to more digits than are shown

_EXPONENTIAL = FittedChain(np.ones(1), -np.ones((1, 1)), np.ones((1, 1)))  # the best of one phase, for a mean of 1


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted law. Printed, it compares the law with the samples; `qjax.plot.fit` draws them.

    Attributes:
        law: a `PhaseType` from `fit_time`, or a `MAP` from `fit_arrivals`, in the samples' unit of time.
        log_likelihood: of the samples under that law. Arrivals start in the steady state, just after one has come.
        samples: the times that were fitted.
        notes: what was done about samples of 0.

    >>> import qjax
    >>> fit = qjax.fit_time([1, 2, 6], phases=1)
    >>> fit.law.generator.round(6).tolist(), round(fit.log_likelihood, 6)
    ([[-0.333333]], -6.295837)
    """

    law: PhaseType | MAP
    log_likelihood: float
    samples: Floats
    notes: tuple[str, ...]
    _chain: FittedChain = field(kw_only=True)

    def _rows(self) -> list[tuple[str, str, str]]:
        """What is compared, and its value in the samples and in the law. A percentile needs samples beyond it."""
        samples, (mean, scv) = self.samples, self._chain.moments()
        rows = [("mean", samples.mean(), mean), ("scv", (samples / samples.mean()).var(), scv)]
        for percent in SHOWN_PERCENTILES:
            if len(samples) * (100 - percent) >= 99:
                rows.append((f"p{percent:g}", np.percentile(samples, percent), self._quantile(percent / 100)))
        if isinstance(self.law, MAP):
            seen, fitted = autocorrelation(samples, SHOWN_LAGS[-1]), self._chain.autocorrelation(SHOWN_LAGS[-1])
            rows += [(f"correlation at lag {k}", seen[k - 1], fitted[k - 1]) for k in SHOWN_LAGS if k <= len(seen)]
        return [(name, f"{seen:.4g}", f"{fitted:.4g}") for name, seen, fitted in rows]

    def _quantile(self, probability: float) -> float:
        low, high = 0.0, self._chain.moments()[0] / (1 - probability)  # by Markov's inequality
        for _ in range(BISECTIONS):
            times = np.linspace(low, high, 65)
            below = np.count_nonzero(self._chain.survival(times[1:-1]) > 1 - probability)
            low, high = times[below : below + 2]
        return (low + high) / 2

    def _title(self) -> str:
        size, what = len(self._chain.start), "gaps" if isinstance(self.law, MAP) else "samples"
        law = f"{type(self.law).__name__} of {size} {'phases' if size > 1 else 'phase'}"
        return f"{law}, fitted to {len(self.samples):,} {what}; log-likelihood {self.log_likelihood:.3f}"

    def __repr__(self) -> str:
        rows = [("", "samples", "fit"), *self._rows()]
        first, second = (max(len(row[i]) for row in rows) for i in (0, 1))
        lines = [f"{name:{first}}  {seen:{second}}  {fitted}" for name, seen, fitted in rows]
        return "\n".join([self._title(), *lines, *(f"Note: {note}." for note in self.notes)])

    def _repr_html_(self) -> str:
        notes = [("note", note, "") for note in self.notes]
        return html_table(self._title(), ("", "samples", "fit"), [*self._rows(), *notes])


def fitted_chain(fit: Fit) -> FittedChain:
    return fit._chain


def autocorrelation(times: Floats, lags: int) -> Floats:
    """Of a sequence, at lags from 1 to `lags` or to half its length. It is 0 if the times are all the same."""
    deviations = times / times.mean() - 1
    products = [deviations[k:] @ deviations[:-k] for k in range(1, min(lags, len(times) // 2) + 1)]
    return np.array(products) / (deviations @ deviations or 1)


def fit_time(samples: ArrayLike, phases: int = 5) -> Fit:
    """The acyclic phase-type law under which independent samples of a time are likeliest. It has their mean.

    The search climbs from several starts, the same in every run. No search can promise the highest of all maxima.

    Args:
        samples: times at least 0, in any unit, and at least 2 · `phases` − 1 of them.
        phases: from 1 to 32. More fit better, and make a larger queue.

    >>> import qjax
    >>> fit = qjax.fit_time([0.2, 0.3, 0.4, 0.5, 0.9, 9.7], phases=2)
    >>> round(float(qjax.models.GeneralService(0.25, fit.law).solve().traffic_intensity), 9)
    0.5
    """
    phases, times = Count(1, MOST_TIME_PHASES).convert("phases", phases), checked_times("samples", samples)
    _require_enough("samples", len(times), phases, 2 * phases - 1, (len(times) + 1) // 2)
    times, notes = spread_zeros(times)
    with jax.enable_x64(True), on_jax(), keeping_to_the_cpu():
        chain = chain_of(best_law(times / times.mean(), phases), independent=True) if phases > 1 else _EXPONENTIAL
    chain = chain.slowed(times.mean() / chain.moments()[0])  # at every maximum the means are equal
    likelihood = chain.log_likelihood(times, independent=True)
    return Fit(PhaseType(chain.start, chain.d0), likelihood, times, tuple(notes), _chain=chain)


def fit_arrivals(gaps: ArrayLike, phases: int = 5) -> Fit:
    """The Markovian arrival process under which a sequence of gaps between arrivals is likeliest.

    The search climbs from several starts, the same in every run. No search can promise the highest of all maxima.

    Args:
        gaps: in their order, as `np.diff(arrival_times)`; in any unit, and at least `phases`² of them.
        phases: from 1 to 12. One is a Poisson process.

    >>> import qjax
    >>> round(qjax.fit_arrivals([0.1, 0.2, 0.1, 1.6], phases=1).law.rate, 6)
    2.0
    """
    phases, times = Count(1, MOST_ARRIVAL_PHASES).convert("phases", phases), checked_times("gaps", gaps)
    _require_enough("gaps", len(times), phases, phases**2, math.isqrt(len(times)))
    times, notes = spread_ties(times)
    if phases == 1:
        chain = _EXPONENTIAL.slowed(times.mean())
    else:
        with jax.enable_x64(True), on_jax(), keeping_to_the_cpu():
            point, rounded = best_process(times / times.mean(), phases)
        chain = chain_of(point, independent=False).slowed(times.mean() / rounded.mean())
    likelihood = chain.log_likelihood(times, independent=False)
    return Fit(MAP(chain.d0, chain.d1), likelihood, times, tuple(notes), _chain=chain)


def _require_enough(name: str, count: int, phases: int, parameters: int, most: int) -> None:
    """A law has so many free `parameters`, and `count` samples would do for at `most` so many phases."""
    if count < 2:
        raise ValueError(f"a fit needs at least 2 {name}, not {count}")
    if count < parameters:
        raise ValueError(
            f"{count} {name} are too few for {phases} phases, which have {parameters} free parameters; "
            f"give more {name}, or phases={most}"
        )
