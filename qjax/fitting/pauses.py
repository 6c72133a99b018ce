"""The pauses in a log that is several runs, such as two load tests or the days of an office."""

import numpy as np

from qjax.backend.shapes import Floats

USUAL = 95  # the percentile of the gaps against which a pause is judged
LONG = 30  # times that gap; Poisson arrivals would have one such in 10³⁹
MOST_PAUSES = 12  # more are the lulls between bursts, which a fit can describe, unless they last for hours
PLAIN_SHARE = 0.1  # of the log's span; pauses that take less hardly change its rate


def pauses(gaps: Floats, hour: float) -> Floats:
    """Those of the gaps that are pauses, if they matter. An `hour` is so long in their unit."""
    long = gaps[gaps > LONG * np.percentile(gaps[gaps > 0], USUAL, method="lower")]
    long = long if len(long) <= MOST_PAUSES else long[long > hour]
    return long if long.sum() > PLAIN_SHARE * gaps.sum() else long[:0]
