"""The distribution of the number present."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from qjax.io.plots.frames import Legend
from qjax.io.plots.single import steady_state
from qjax.io.plots.style import COLOURS, DASHES, MARKERS, label

TAIL = 1e-3  # the probability that a picture may leave out, unless its size is given
LONGEST = 16_384
MOST_BARS = 80


@dataclass(frozen=True)
class Sizes:
    """A queue's name, its first probabilities and its mean."""

    name: str
    pmf: NDArray[Any]
    mean: float

    @property
    def beyond(self) -> float:
        return 1 - float(self.pmf.sum())


def size_distributions(queues: Mapping[Any, Any], size: int | None, tol: float | None) -> list[Sizes]:
    """Each queue's first `size` probabilities; by default enough to leave out no more than `TAIL` of any."""
    if not 0 < len(queues) <= len(COLOURS):
        raise ValueError(f"give from 1 to {len(COLOURS)} queues, not {len(queues)}")
    solutions = [steady_state(queue, tol, repr(name) if name else "the queue") for name, queue in queues.items()]
    if size is None:
        # For a geometric tail eight deviations are enough. Powers of 2 share their compiled code.
        reach = max(float(s.mean_in_system + 8 * np.sqrt(abs(s.var_in_system))) for s in solutions)
        length = min(2 ** math.ceil(math.log2(max(reach, 64))), LONGEST)
        pmfs = np.array([queue.pmf(length, tol) for queue in queues.values()])
        pmfs = pmfs[:, : max(2, 1 + np.count_nonzero(pmfs.cumsum(axis=1).min(axis=0) < 1 - TAIL))]
    else:
        pmfs = np.array([queue.pmf(size, tol) for queue in queues.values()])
        if not size:
            raise ValueError("size must be at least 1")
    return [
        Sizes(label(name), pmf, float(solution.mean_in_system))
        for name, pmf, solution in zip(queues, pmfs, solutions, strict=True)
    ]


def draw_sizes(ax: Axes, distributions: list[Sizes], log: bool) -> Legend:
    """Bars for one queue, and lines for several. The legend gives each mean, and any tail that is not negligible."""
    legend: Legend = {}
    n = np.arange(len(distributions[0].pmf))
    for i, sizes in enumerate(distributions):
        left_out = f", P(N ≥ {len(n):,}) = {sizes.beyond:.2g}" * (sizes.beyond > TAIL)
        entry = f"{sizes.name}{': ' * bool(sizes.name)}mean {sizes.mean:.4g}{left_out}"
        if len(distributions) == 1 and len(n) <= MOST_BARS:
            ax.bar(n, sizes.pmf, color=COLOURS[0])
        else:
            look: dict[str, Any] = {"linestyle": DASHES[i % len(DASHES)], "marker": MARKERS[i] * (len(n) <= MOST_BARS)}
            (legend[entry],) = ax.plot(n, sizes.pmf, color=COLOURS[i], markersize=4, label=entry, **look)
        if len(distributions) == 1:
            legend[entry] = ax.axvline(sizes.mean, color=COLOURS[1], linestyle="--", label=entry)
    ax.set(xlabel="number present", ylabel="probability", xlim=(-0.5 - 0.01 * len(n), len(n) - 0.5))
    ax.set(**{"yscale": "log"} if log else {"ylim": (0, None)})
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return legend
