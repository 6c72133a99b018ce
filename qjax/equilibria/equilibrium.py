"""The public entry to equilibria."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qjax.backend import dual
from qjax.backend.arrays import working_dtype
from qjax.backend.engines import Engine, named_engine
from qjax.backend.host import at_points_on_host
from qjax.backend.jaxprs.program import digest_of
from qjax.backend.pointwise import is_staged
from qjax.backend.shapes import Floats, Scalar
from qjax.core.distributions.clocks import with_real_shapes
from qjax.core.distributions.two_moments import with_enough_phases
from qjax.core.kinds import tolerance
from qjax.core.lanes import leaf_ranks, prepared
from qjax.core.model import Model, on_device, refreshed, require_queue, rules_digest
from qjax.core.solution import Solution
from qjax.core.solving import solve_tile
from qjax.equilibria.game import CELLS_FOR_MANY, CELLS_FOR_ONE, CELLS_FOR_TABLES, Gain, Game, Situation
from qjax.equilibria.result import Equilibrium
from qjax.equilibria.search import MOST_LISTED, Survey
from qjax.equilibria.settling import Results, Settled, Settling
from qjax.optimize.goal import is_solved_by_tables, require_no_sweeping, with_constants
from qjax.sweeping.measuring import fixed_counts
from qjax.sweeping.validity import first_valid

if TYPE_CHECKING:
    from qjax.optimize.minimize import Points


def equilibrium(
    gain: Gain,
    queue: Model,
    over: Mapping[str, object],
    *,
    constants: Mapping[str, object] | None = None,
    resolution: int | None = None,
    method: str | None = None,
    tol: float | None = None,
    grid: Mapping[str, object] | None = None,
    points: "Points" = None,
    engine: Engine | None = None,
    **sweeping: Any,
) -> Any:
    """What customers choose for themselves: the parameters at which none gains by choosing otherwise.

    At an equilibrium each gain is 0, or at most 0 on the lower bound, or at least 0 on the upper. Where the queue is
    unstable a gain counts as negative, and on a bound where it is undefined it is the limit from inside.

    Args:
        gain: a JAX function of a queue and its solution. For each parameter in `over`, as a list or a dict if there are
            several, it gives what one customer gains by taking more of it while all others keep to the queue's value.
        queue: the model, holding the parameters that are fixed. It need not be stable.
        over: `(low, high)` for each of up to three real parameters.
        constants: rewards and prices by name. The gain reads them as `q.name`, and a grid may vary them.
        resolution: the cells of the first scan along each parameter. By default there are 256, 32 or 16, for one, two
            or three parameters; in a batch, in a cost, or if each gain is slow to compute, fewer.
        method, tol, engine: as for `solve`.
        grid, points: as for `sweep`, to find the equilibria at each point. Its other arguments then apply too.

    Returns:
        An `Equilibrium`, which can be differentiated in the fixed parameters and in values that the gain closes over.
        With `grid` or `points`, a Dataset.

    >>> import qjax
    >>> queue = qjax.models.MultiServer(arrival_rate=1, service_rate=2, servers=1)
    >>> found = qjax.equilibrium(lambda q, s: 4 - s.mean_sojourn, queue, {"arrival_rate": (0, 5)})
    >>> round(found.queue.arrival_rate, 9), round(float(found.solution.mean_sojourn), 9)
    (1.75, 4.0)
    """
    require_queue(queue)
    queue = with_real_shapes(queue, list(over) if isinstance(over, Mapping) else [])
    game, chosen = Game.checked(queue, gain, over), named_engine(engine)
    priced = with_constants(queue._unchecked(dict.fromkeys(game.paths, 1.0)), constants)
    priced = with_enough_phases(priced, {path: x.low for path, x in zip(game.paths, game.bounds, strict=True)})
    if grid is not None or points is not None:
        from qjax.equilibria.grids import sweep_equilibria  # it brings in xarray

        return sweep_equilibria(game, priced, grid, points, resolution, method, tol, chosen, **sweeping)
    require_no_sweeping(sweeping, ["constants", "resolution", "method", "tol", "engine", "grid", "points"])

    priced = first_valid(refreshed(priced), [{}])
    model, method, limit = prepared(priced), priced.choose_method(method), tolerance(tol)
    gaining, closed = game.work(model, dict(fixed_counts(priced)), method)
    situation, names = Situation(model, closed), tuple(priced.measures)
    staged = is_staged((situation, limit))
    dear = staged or gaining.callbacks or any(map(np.ndim, priced._reals().values()))
    usual = CELLS_FOR_MANY if dear else CELLS_FOR_ONE
    cells = game.cells(resolution, CELLS_FOR_TABLES if is_solved_by_tables(priced, method) else usual)
    measure = functools.partial(_results, method, names)
    settling = Settling(gaining, game.paths, game.bounds, cells, "direct" if staged else chosen, measure)
    x, results, found = _at_points(settling, situation, limit, names, staged)
    status = results["status"].astype(np.int8)
    *values, status, error = on_device([*(results[name] for name in names), status, results["error"]])
    solution = Solution(dict(zip(names, values, strict=True)), status, error, method)
    return Equilibrium(on_device(x), solution, found, queue, game.paths)


def _results(method: str, names: Sequence[str], tile: Model, tol: Scalar) -> Results:
    solution = solve_tile(tile, tol, method, names)
    return solution.measures | {"status": solution.status, "error": solution.error}


def _at_points(settling: Settling, situation: Situation, tol: Scalar, names: Sequence[str], staged: bool) -> Settled:
    """At each point of a prepared model, with the points' axes first. Traced code calls back to the search."""
    (leaves, layout), size, dtype = jax.tree.flatten(situation), len(settling.paths), working_dtype()
    survey = Survey((size,), (), (), (size, MOST_LISTED), (MOST_LISTED,))  # type: ignore[arg-type]
    outline = Settled([()] * size, dict.fromkeys([*names, "status", "error"], ()), survey)
    shapes, results = jax.tree.flatten(outline, is_leaf=lambda x: type(x) is tuple)

    def settle(columns: list[dual.Value]) -> list[dual.Value]:
        tile = jax.tree.unflatten(layout, columns[: len(leaves)])
        settled = settling(tile, np.asarray(dual.plain(columns[len(leaves)])[0], dtype))
        return jax.tree.leaves(settled._replace(parameters=list(settled.parameters)))

    arguments, ranks = [*leaves, tol], (*leaf_ranks(situation), 0)
    if staged:
        arguments, ranks = [*arguments, _stamp(settling, situation.model)], (*ranks, 1)
    return jax.tree.unflatten(results, at_points_on_host(settle, arguments, ranks, shapes))


def _stamp(settling: Settling, model: Model) -> Floats:
    """A digest of the work, as numbers. A cost is known by its trace, in which a callback shows only its arguments."""
    gaining = settling.gaining
    search = gaining.key, list(map(hash, gaining.callbacks)), gaining.method, settling.paths, settling.bounds
    rules = type(model).__qualname__, str(jax.tree.structure(model)), rules_digest(model)
    return np.frombuffer(digest_of((search, settling.cells, rules)).encode(), np.uint8).astype(working_dtype())
