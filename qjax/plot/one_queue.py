"""Pictures of a single queue: the distribution of the number present, and the elasticities of a measure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qjax.analysis.system import System
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Floats
from qjax.core.model import Model
from qjax.core.names import ArgumentError, a_kind_of, require_known
from qjax.core.solution import Solution
from qjax.core.status import Status
from qjax.core.time_measures import meaning_of
from qjax.plot.bars_and_dots import draw_bars
from qjax.plot.style import COLOURS, DASHES, MARKERS, Legend, in_words, label

TAIL = 1e-3  # the probability that a picture may leave out, unless its size is given
LONGEST = 16_384  # probabilities, unless the size is given: many to a pixel already
MOST_BARS = 80  # more would be thinner than the gaps between them


def require_single(queue: Model) -> None:
    """Raise unless this is a model with one plain value for each parameter."""
    if not isinstance(queue, Model):
        raise ArgumentError(f"give a model with its parameters, not {a_kind_of(queue)}")
    if is_traced(queue):
        raise ValueError("a picture cannot be drawn under jit, vmap or grad")
    for path, value in queue._reals().items():
        if np.ndim(value):
            raise ValueError(f"{path} is an array, and this picture is of one queue; give it one value")


def steady_state(queue: Model, tol: float | None, name: str = "the queue") -> Solution:
    """The solution of a single queue, or an error that says why there is none."""
    require_single(queue)
    solution = queue.solve(tol=tol)
    if np.ndim(solution.status):
        raise ValueError(f"{name} holds an array of points, and this picture is of one")
    if status := Status(int(solution.status)):
        raise ValueError(f"{name} is {status.name}, so there is nothing to draw: {status.explanation}")
    return solution


@dataclass(frozen=True)
class SizeDistribution:
    """A queue's name, its first probabilities and its mean."""

    name: str
    pmf: Floats
    mean: float

    @property
    def beyond(self) -> float:
        return 1 - float(self.pmf.sum())


def size_distributions(queues: Mapping[str, Model], size: int | None, tol: float | None) -> list[SizeDistribution]:
    """Each queue's first `size` probabilities; by default enough to leave out no more than `TAIL` of any."""
    if not 0 < len(queues) <= len(COLOURS):
        raise ValueError(f"give from 1 to {len(COLOURS)} queues, not {len(queues)}")
    if any(isinstance(queue, System) for queue in queues.values()):
        raise ArgumentError("a System has no one number present; draw its variables with qjax.plot.joint")
    solutions = [steady_state(queue, tol, repr(name) if name else "the queue") for name, queue in queues.items()]
    if size is None:
        # For a geometric tail eight deviations are enough. Powers of 2 share their compiled code.
        reach = max(float(s.mean_in_system + 8 * np.sqrt(abs(s.var_in_system))) for s in solutions)
        length = min(2 ** math.ceil(math.log2(max(reach, 64))), LONGEST)
        pmfs = np.array([queue.pmf(length, tol) for queue in queues.values()])
        needed = 1 + np.count_nonzero(pmfs.cumsum(axis=1).min(axis=0) < 1 - TAIL)
        pmfs = pmfs[:, : max(2, needed)]
    else:
        pmfs = np.array([queue.pmf(size, tol) for queue in queues.values()])
        if not size:
            raise ValueError("size must be at least 1")
    return [
        SizeDistribution(label(name), pmf, float(solution.mean_in_system))
        for name, pmf, solution in zip(queues, pmfs, solutions, strict=True)
    ]


def draw_sizes(ax: Axes, distributions: list[SizeDistribution], log: bool) -> Legend:
    """Bars for one queue, and lines for several. The legend gives each mean, and any tail that is not negligible."""
    legend: Legend = {}
    n = np.arange(len(distributions[0].pmf))
    for i, sizes in enumerate(distributions):
        entry = f"{sizes.name}: mean {sizes.mean:.4g}" if sizes.name else f"mean {sizes.mean:.4g}"
        if sizes.beyond > TAIL:
            entry += f", P(N ≥ {len(n):,}) = {sizes.beyond:.2g}"
        if len(distributions) == 1 and len(n) <= MOST_BARS:
            ax.bar(n, sizes.pmf, color=COLOURS[0])
        else:
            dashes, marker = DASHES[i % len(DASHES)], MARKERS[i] if len(n) <= MOST_BARS else ""
            (legend[entry],) = ax.plot(
                n, sizes.pmf, color=COLOURS[i], linestyle=dashes, marker=marker, markersize=4, label=entry
            )
        if len(distributions) == 1:
            legend[entry] = ax.axvline(sizes.mean, color=COLOURS[1], linestyle="--", label=entry)
    ax.set(xlabel="number present", ylabel="probability", xlim=(-0.5 - 0.01 * len(n), len(n) - 0.5))
    ax.set(**{"yscale": "log"} if log else {"ylim": (0, None)})
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return legend


def elasticities_of(
    queue: Model, measure: str, parameters: Sequence[str] | None, tol: float | None
) -> dict[str, float]:
    """∂ log |measure| / ∂ log parameter, from the exact gradient, the largest in size first."""
    require_single(queue)
    meaning_of(queue, measure)
    reals = queue._reals()
    paths = list(reals) if parameters is None else [parameters] if isinstance(parameters, str) else list(parameters)
    for path in paths:
        require_known("real parameter", path, reals)
    if not paths:
        raise ValueError("there is no real parameter to rank")
    value = float(getattr(steady_state(queue, tol), measure))
    if not (value and np.isfinite(value)):
        raise ValueError(f"{measure} is {value:g} here, so it has no relative change")
    slopes = jax.grad(lambda values: getattr(queue._unchecked(values).solve(tol=tol), measure))(reals)
    found = {path: float(reals[path] * slopes[path]) / value if reals[path] else 0.0 for path in paths}
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))


def draw_elasticities(ax: Axes, elasticities: dict[str, float], measure: str) -> None:
    values = list(elasticities.values())
    noise = 1e-12 * max(1, *map(abs, values))
    texts = ["0" if abs(value) <= noise else f"{value:+.3g}".replace("-", "−") for value in values]
    draw_bars(ax, [in_words(path) for path in elasticities], values, texts, [COLOURS[value > 0] for value in values])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel(f"elasticity of {in_words(measure)}: % change per % rise")
