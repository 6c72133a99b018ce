"""Which parameters matter most to a measure."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from qjax.core.names import require_known
from qjax.io.plots.bars import draw_bars
from qjax.io.plots.single import require_single, steady_state
from qjax.io.plots.style import COLOURS, in_words


def elasticities_of(queue: Any, measure: str, parameters: Sequence[str] | None, tol: float | None) -> dict[str, float]:
    """∂ log |measure| / ∂ log parameter, from the exact gradient, the largest in size first."""
    require_single(queue)
    require_known(f"{type(queue).__name__} measure", measure, queue.measures)
    reals = queue.reals()
    paths = list(reals) if parameters is None else [parameters] if isinstance(parameters, str) else list(parameters)
    for path in paths:
        require_known("real parameter", path, reals)
    if not paths:
        raise ValueError("there is no real parameter to rank")
    value = float(getattr(steady_state(queue, tol), measure))
    if not (value and np.isfinite(value)):
        raise ValueError(f"{measure} is {value:g} here, so it has no relative change")
    slopes = jax.grad(lambda values: getattr(queue.unchecked(values).solve(tol=tol), measure))(reals)
    found = {path: float(reals[path] * slopes[path]) / value if reals[path] else 0.0 for path in paths}
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))


def draw_elasticities(ax: Axes, elasticities: dict[str, float], measure: str) -> None:
    values = list(elasticities.values())
    noise = 1e-12 * max(1, *map(abs, values))
    texts = ["0" if abs(value) <= noise else f"{value:+.3g}".replace("-", "−") for value in values]
    draw_bars(ax, [in_words(path) for path in elasticities], values, texts, [COLOURS[value > 0] for value in values])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel(f"elasticity of {in_words(measure)}: % change per % rise")
