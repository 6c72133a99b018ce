"""Whether the rate of some arrivals plainly changes over time, beyond what their own bursts explain.

Two things are looked for. The counts in a few long windows may differ by far more than their short parts say that they
should, by Fisher's analysis of variance. Or the counts may have a cycle, which stands far out of their periodogram.
"""

import numpy as np
from scipy.special import fdtrc

from qjax.backend.shapes import Floats

WINDOWS, PARTS = 12, 8
FALSE_ALARMS = 1e-5  # the chance of seeing a change in a steady process whose bursts are shorter than a part
PLAIN_RATIO = 1.3  # of the highest rate to the lowest; less is not worth a warning
BINS = 2048  # of the periodogram, which then sees up to a few hundred cycles
NEIGHBOURS = 12  # frequencies on each side, against whose median a peak is judged
PLAIN_PEAK = 60  # times that median; by chance, one of a thousand frequencies is about 15 times
FEWEST_A_CYCLE = 20  # arrivals; a shorter cycle is a regular beat, not a change of rate
FOLDS = 8  # parts of a cycle whose rates are compared


def changing_rate(gaps: Floats) -> tuple[float, float] | None:
    """The lowest and the highest rate, if they plainly differ; given the gaps, with any ties spread out."""
    times = np.append(0, np.cumsum(gaps))
    for rates in _by_window(times), _by_cycle(times):
        if rates is not None and rates.max() > PLAIN_RATIO * rates.min():
            return float(rates.min()), float(rates.max())
    return None


def _by_window(times: Floats) -> Floats | None:
    counts = np.histogram(times, WINDOWS * PARTS)[0].reshape(WINDOWS, PARTS)
    between, within = PARTS * counts.mean(axis=1).var(ddof=1), counts.var(axis=1, ddof=1).mean()
    chance = fdtrc(WINDOWS - 1, WINDOWS * (PARTS - 1), between / max(within, 1))
    return counts.sum(axis=1) * WINDOWS / times[-1] if chance < FALSE_ALARMS else None


def _by_cycle(times: Floats) -> Floats | None:
    power = np.abs(np.fft.rfft(np.histogram(times, BINS)[0])[1 : BINS // 4]) ** 2
    around = np.lib.stride_tricks.sliding_window_view(np.pad(power, NEIGHBOURS, "symmetric"), 2 * NEIGHBOURS + 1)
    peaks = power / np.maximum(np.median(around, axis=1), len(times))  # a Poisson process has the second
    peaks[: NEIGHBOURS // 4] = 0  # so few cycles are left to the windows, since long bursts look like them
    peaks[len(times) // FEWEST_A_CYCLE :] = 0
    if peaks.max() < PLAIN_PEAK:
        return None
    turns = times / times[-1] * (1 + peaks.argmax()) % 1
    return np.histogram(turns, FOLDS, (0, 1))[0] * FOLDS / times[-1]
