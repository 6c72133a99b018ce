"""The number of steps until a chain in discrete time ends: P(T > k) = mₖ = α Pᵏ h, with P = I + Q.

The steps are taken one by one. A heavy load would need millions, and then G(s) = Σₖ mₖ e^(−sk) is inverted as a Laplace
transform is. That gives only what varies slowly with k. A chain that is nearly periodic, as with a fixed service time,
has ripples too. Their period d is read from the spectrum of the first steps, and every dth term varies slowly:

    d Σ_{k ≡ t mod d} mₖ e^(−sk) = Σⱼ G(s + 2πij/d) e^(2πijt/d).
"""

import functools
from dataclasses import dataclass

import jax
import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import matters, stop_gradient, xp
from qjax.backend.loops import if_any, iterate, select
from qjax.backend.shapes import Floats, Integers, Lanes, Series
from qjax.core.survival import MOST_GROWTH, MOST_GUESSES
from qjax.markov.finite.absorption import Absorption
from qjax.numerics.laplace import Nodes, TailValue, inverted

MOST_WORK = 2**33  # steps times moves, which is some ten seconds
STEP_WORK = 4000  # what a step costs besides its moves
FIRST_STEPS = 8192  # the spectrum is that of the last three quarters of these
FAR_STEPS = 4 * FIRST_STEPS  # take about as long as the transform does
LONGEST_PERIOD = 32  # each step of it costs a transform
UNSEEN = 1e-12  # of P(T > 0): a ripple that is too small to matter
_KAISER, _PEAK = 32.0, 16  # a window that leaks less than that, and the half-width of its peaks, in frequencies
_TIE = 1e-12  # a probability that is reached but for so much counts as reached


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SlottedAbsorption(Absorption):
    """The same table, whose rates are probabilities a step."""

    def moments(self) -> tuple[Lanes, Lanes]:
        mean, variance = super().moments()
        return mean, variance - mean

    def onset(self) -> Lanes:
        return xp.zeros_like(self.start[0])

    def error(self) -> Floats:  # type: ignore[override]
        """A tail that is too long to step through is lost if its ripples have no short period."""
        mean, variance = stop_gradient(self.moments())
        far = np.fmax(mean + 12 * np.sqrt(variance), 0) > self._most_steps
        return np.where(far & (self._periods == 0), np.inf, 0.0) if far.any() else np.zeros(1)

    def tail(self, t: Series) -> TailValue:
        slots = np.floor(dual.plain(t))
        far = slots > max(min(FAR_STEPS, self._most_steps), FIRST_STEPS)
        if far.any():
            far &= (self._periods > 0) & matters(self._left_after(FIRST_STEPS)[:, -1])
        found = self._stepped(np.where(far, np.nan, slots))
        return select(far, if_any(far, lambda: self._inverted(np.where(far, slots, np.nan)), found), found)

    def time_at(self, share: Series) -> tuple[Series, Series]:
        """Newton's steps on log sf, in whole slots, until the bracket closes. It has no slope."""
        law, share = stop_gradient(self), dual.plain(share) * (1 + _TIE)

        def narrowed(state: tuple[Floats, Floats, Floats]) -> tuple[Floats, Floats, Floats]:
            t, low, high = state
            sf, density, error = law.tail(np.where(high - low > 1, t, np.nan))
            low, high = np.where(sf > share, t, low), np.where(sf > share, high, t)
            newton = np.ceil(t + np.log(sf / share) * sf / density)
            middle = np.minimum(np.floor((low + high) / 2), MOST_GROWTH * t)
            following = np.where((low <= newton) & (newton <= np.minimum(high, MOST_GROWTH * t)), newton, middle)
            return np.clip(following, low + 1, high - 1), low, np.where(error < 1e3 * _TIE, high, np.nan)

        start = np.ceil(law.moments()[0] / law.positive()) + 0 * share, 0 * share, share + np.inf
        _, low, high = iterate(narrowed, start, unfinished=lambda x: x[2] - x[1] > 1, limit=MOST_GUESSES)
        return high, np.where(high - low == 1, 0.0, np.inf)  # type: ignore[return-value]

    @functools.cached_property
    def _most_steps(self) -> int:
        return MOST_WORK // (STEP_WORK + self.graph.size + len(self.graph.source))

    @functools.cached_property
    def _rate(self) -> Floats:
        return np.ones(1)

    def _stepped(self, slots: Floats) -> TailValue:
        counts = self._reachable(slots + 2)
        left = self._left_after(int(np.nanmax(counts, initial=2)))
        last = np.nan_to_num(counts).astype(int) - 1
        sf, following = (left[np.arange(len(left)), last - back] * np.sign(counts) for back in (1, 0))
        return TailValue(sf, sf - following, np.finfo(float).eps * counts * dual.plain(sf))

    @functools.cached_property
    def _periods(self) -> Integers:
        """In each lane, the shortest that explains every ripple, or 0."""
        left = dual.plain(self._left_after(FIRST_STEPS))
        late = left[:, FIRST_STEPS // 4 :]
        count = late.shape[1]
        seen = abs(np.fft.rfft(late * np.kaiser(count, _KAISER))) > UNSEEN * count / 4 * left[:, :1]
        periods = np.arange(1, LONGEST_PERIOD + 1)[:, None]
        turns = np.fft.rfftfreq(count) * periods
        explained = abs(turns - turns.round()) <= _PEAK / count * periods
        fits = (explained | ~seen[:, None]).all(axis=-1)
        return np.where(fits.any(axis=1), fits.argmax(axis=1) + 1, 0)

    def _inverted(self, slots: Floats) -> TailValue:
        periods = np.maximum(self._periods, 1)

        def transform(s: Nodes) -> Nodes:
            terms = []
            for j in range(periods.max()):
                turn = 2j * np.pi * j / periods
                shifted = xp.where(j < periods, s + turn, np.nan)
                term = self._transform(xp.expm1(shifted)) * xp.exp(shifted + turn * (slots % periods))
                terms.append(xp.where(j < periods, term, 0))
            return sum(terms[1:], terms[0])

        return inverted(transform, self.positive(), slots)  # type: ignore[arg-type]
