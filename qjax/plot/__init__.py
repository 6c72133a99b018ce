"""Figures of queues, sweeps and optima.

Each function draws on `ax`, or else on a new pyplot figure, and returns the matplotlib axes for restyling. Save with
`ax.figure.savefig("name.pdf")`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from qjax.analysis.chain import Chain
from qjax.core.model import Model
from qjax.core.names import ArgumentError
from qjax.optimize.goal import Constraints, Function
from qjax.optimize.optimum import Optimum
from qjax.plot.branches import equilibria
from qjax.plot.cost_plots import draw_cost, panel_parameters, plot_cost
from qjax.plot.day_plan import plot_plan
from qjax.plot.fits import fit
from qjax.plot.joint_bars_and_maps import draw_law, law_to_draw
from qjax.plot.landscape import Landscape, Over
from qjax.plot.lines_and_maps import GridView, draw_heat_map, draw_lines
from qjax.plot.one_queue import draw_elasticities, draw_sizes, elasticities_of, size_distributions
from qjax.plot.panels import plot_sweep
from qjax.plot.policies import policy
from qjax.plot.state_diagram import StateDiagram, diagram_inches, draw_diagram
from qjax.plot.style import INCHES, LEVELS, Panels, axes_or_new, legend_below, shown_figure
from qjax.plot.time_tails import tail

__all__ = [
    "curves",
    "diagram",
    "distribution",
    "elasticities",
    "equilibria",
    "fit",
    "heat_map",
    "joint",
    "optimum",
    "overview",
    "policy",
    "staffing",
    "tail",
    "trade_off",
]


def curves(results: xr.Dataset, measure: str | None = None, *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """A measure along one axis of a sweep, with a curve for each value of a second.

    Args:
        results: a sweep, or optima, over one or two axes. Pick from any others with `results.sel(...)`.
        measure: a variable of the results, which may be left out if there is only one. A gradient is named as in
            `"d_mean_in_system/d_arrival_rate"`, and a constraint's price as in `"shadow_price/served"`.
        x: the axis that runs across; by default the longer.
        ax: where to draw.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> results = qjax.sweep(queue, {"arrival_rate": [0.5, 1.0, 1.5]}, measures=["mean_in_system"])
    >>> ax = qjax.plot.curves(results)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('arrival rate', 'mean in system')
    """
    return GridView.of_curves(results, measure, x).drawn(draw_lines, ax)


def heat_map(results: xr.Dataset, measure: str | None = None, *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """A measure in colour over the two axes of a sweep, with the stability boundary.

    Args:
        results: a sweep, or optima, over two axes. Pick from any others with `results.sel(...)`.
        measure: a variable of the results, named as for `curves`.
        x: the axis that runs across; by default the grid's first.
        ax: where to draw.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> grid = {"arrival_rate": [0.5, 1.0, 1.5], "service_rate": [1.2, 1.6, 2.0]}
    >>> ax = qjax.plot.heat_map(qjax.sweep(queue, grid, measures=["mean_in_system"]))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('arrival rate', 'service rate')
    """
    return GridView.of_plane(results, measure, x).drawn(draw_heat_map, ax)


def trade_off(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The least cost against a service level.

    Args:
        results: what `qjax.trade_off` returns. One further axis gives a family of curves.
        ax: where to draw.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> over = {"service_rate": (1.5, 10)}
    >>> results = qjax.trade_off(lambda q, s: q.service_rate, queue, over, "mean_sojourn", at_most=[0.25, 0.5, 1])
    >>> qjax.plot.trade_off(results).get_xlabel()
    'mean sojourn at most'
    """
    levels = [side for side in LEVELS if side in getattr(results, "dims", ()) and "cost" in results]
    if not levels:
        raise ArgumentError("give the Dataset that qjax.trade_off returns, over at_least or at_most")
    return curves(results, "cost", x=levels[0], ax=ax)


def overview(results: xr.Dataset) -> Panels:
    """The figure that `qjax run --plot` draws for any sweep or optima. Returns the axes of its panels.

    Args:
        results: a sweep or optima, over a grid, a table or a sample.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> results = qjax.sweep(queue, {"arrival_rate": [0.5, 1.0, 1.5]}, measures=["mean_in_system", "mean_wait"])
    >>> [ax.get_ylabel() for ax in qjax.plot.overview(results)]
    ['mean in system', 'mean wait']
    """
    return plot_sweep(results, shown_figure)


def staffing(plan: xr.Dataset) -> Panels:
    """The demand, the staff and the service level through a day, in three panels of a new figure.

    Args:
        plan: what `qjax.staff` returns.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=0.3, servers=1, target_wait=0.33)
    >>> plan = qjax.staff(queue, {"arrival_rate": [2, 5, 3]}, interval=30)
    >>> [ax.get_ylabel() for ax in qjax.plot.staffing(plan)]
    ['arrivals in the interval', 'staff', 'share']
    """
    return plot_plan(plan, shown_figure)


def distribution(
    queue: Model | Mapping[str, Model],
    size: int | None = None,
    *,
    log: bool = False,
    tol: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The distribution of the number present, for one queue or for several by name.

    Args:
        queue: a model, or a dict of them.
        size: how many probabilities to draw; by default enough to hold 99.9% of each distribution.
        log: whether the probabilities get a logarithmic scale, which shows the tail.
        tol: as for `solve`.
        ax: where to draw.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> ax = qjax.plot.distribution(queue, size=3)
    >>> [round(float(bar.get_height()), 6) for bar in ax.patches]
    [0.5, 0.25, 0.125]
    """
    distributions = size_distributions(queue if isinstance(queue, Mapping) else {"": queue}, size, tol)
    ax = axes_or_new(ax)
    legend_below(ax, draw_sizes(ax, distributions, log))
    return ax


def joint(
    law: Model | xr.DataArray | ArrayLike,
    *variables: str,
    levels: int | None = None,
    log: bool = False,
    tol: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The law of one variable as bars, or of two as a heat map, in which a state that never occurs is blank.

    Args:
        law: a `System`; a `Chain`, for its level and phase; or what `marginal` or `joint` gave.
        variables: one or two of a system's; by default its first two.
        levels: how many values of each unbounded variable; by default enough to hold 99.9% of the probability.
        log: whether the probabilities get a logarithmic scale, which shows the tail.
        tol: as for `solve`.
        ax: where to draw.

    >>> import qjax
    >>> ax = qjax.plot.joint(qjax.models.ImpatientVacation(4, 5, 2, 2, 0.5))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('level', 'phase')
    """
    drawn = law_to_draw(law, variables, levels, tol)
    draw_law(ax := axes_or_new(ax), drawn, log)
    return ax


def elasticities(
    queue: Model,
    measure: str = "mean_in_system",
    *,
    parameters: Sequence[str] | None = None,
    tol: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The real parameters, ranked by the percentage that a measure moves for each percent that they do.

    The values come from the exact gradient.

    Args:
        queue: a model with one value for each parameter.
        measure: the name of one of its measures.
        parameters: which real parameters to rank; by default all.
        tol: as for `solve`.
        ax: where to draw.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> ax = qjax.plot.elasticities(queue, "mean_sojourn", parameters=["arrival_rate", "service_rate"])
    >>> [round(float(bar.get_width()), 6) for bar in ax.patches]
    [-2.0, 1.0]
    """
    ranked = elasticities_of(queue, measure, parameters, tol)
    ax = axes_or_new(ax, (INCHES[0], 1.2 + 0.35 * len(ranked)))
    draw_elasticities(ax, ranked, measure)
    return ax


def optimum(
    cost: Function,
    best: Optimum,
    over: Over,
    subject_to: Constraints = (),
    *,
    constants: Mapping[str, float] | None = None,
    ax: Axes | Sequence[Axes] | Panels | None = None,
) -> Any:
    """The cost around an optimum, with the unstable region, the constraints and the steps of the search.

    One parameter is drawn as a curve and two as a map, and the axes are returned. More are drawn as a slice along
    each: then `ax` and the result are a list of axes.

    Args:
        cost: the function that `qjax.minimize` was given.
        best: the `Optimum` that it returned.
        over: the bounds that it was given. Narrower ones zoom in, and a parameter that is left out is held at its best
            value.
        subject_to: the constraints that it was given.
        constants: the constants that it was given.
        ax: where to draw.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> cost, over = lambda q, s: q.service_rate + 4 * s.mean_in_system, {"service_rate": (1.5, 10)}
    >>> qjax.plot.optimum(cost, qjax.minimize(cost, queue, over), over).get_title()
    'least cost 5 at service rate = 3'
    """
    landscape = Landscape.checked(cost, best, over, subject_to, constants)
    count = len(panel_parameters(landscape))
    if count > 1 and ax is None:
        return plot_cost(landscape, shown_figure)
    panels = [axes_or_new(one) for one in np.asarray(ax, object).ravel()]
    if len(panels) != count:
        raise ValueError(f"this picture needs {count} axes, not {len(panels)}; over may name fewer parameters")
    legend_below(panels[0], draw_cost(panels, landscape))
    return panels[0] if count == 1 else np.array(panels)


def diagram(chain: Chain, levels: int = 4, *, ax: Axes | None = None) -> Axes:
    """A chain's state diagram on its first `levels` levels: levels across, phases down, and a rate on each arrow.

    It shows the states that can be reached from the start, and each named flow in a colour of its own.

    Args:
        chain: a `qjax.Chain`, or a built-in model that is one, with one value for each parameter.
        levels: how many levels to draw, from 1 to 12.
        ax: where to draw.

    >>> import qjax
    >>> class OneServer(qjax.Chain):
    ...     arrival_rate: qjax.Rate
    ...     def transitions(self, n, phase):
    ...         yield n + 1, phase, self.arrival_rate
    ...         if n > 0:
    ...             yield n - 1, phase, 2.0
    >>> qjax.plot.diagram(OneServer(arrival_rate=1), levels=3).get_xlabel()
    'level'
    """
    graph = StateDiagram.of(chain, levels)
    ax = axes_or_new(ax, diagram_inches(graph))
    legend_below(ax, draw_diagram(ax, graph))
    return ax


def __dir__() -> list[str]:
    return __all__
