"""One quantity of a sweep, checked and arranged for a picture of its own."""

import textwrap
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Self

import xarray as xr
from matplotlib.axes import Axes

from qjax.core.names import ArgumentError, require_known
from qjax.io.plots.frames import Legend, axes_or_new, legend_below
from qjax.io.plots.lines import MOST_CURVES
from qjax.io.plots.quantities import by_length, constants, tidied
from qjax.io.plots.scales import Spread


@dataclass(frozen=True)
class View:
    """Tidied results whose first dimension runs across, and the name of the variable to draw."""

    results: xr.Dataset
    name: str

    @classmethod
    def of_curves(cls, results: xr.Dataset, name: str | None, across: str | None) -> Self:
        results = tidied(results)
        view = cls._arranged(results, name, across, by_length(results), "curves need one or two axes", (1, 2))
        for dim in view.results["status"].dims[1:]:
            if results.sizes[dim] > MOST_CURVES:
                raise ValueError(
                    f"{dim} has {results.sizes[dim]:,} values, and at most {MOST_CURVES} curves can be told apart; "
                    "pick some with .sel or .isel, or draw a heat map"
                )
        return view

    @classmethod
    def of_plane(cls, results: xr.Dataset, name: str | None, across: str | None) -> Self:
        results = tidied(results)
        return cls._arranged(results, name, across, list(results["status"].dims), "a heat map needs two axes", (2,))

    @classmethod
    def _arranged(
        cls,
        results: xr.Dataset,
        name: str | None,
        across: str | None,
        dims: list[Hashable],
        need: str,
        counts: tuple[int, ...],
    ) -> Self:
        if "point" in dims:
            raise ValueError("these results are rows, not a grid; qjax.plot.overview draws them")
        if len(dims) not in counts:
            listed = ", ".join(map(str, dims)) or "none"
            advice = "; pick from the others with .sel or .isel" * (len(dims) > 2)
            raise ValueError(f"{need} of several values, and these results have {listed}{advice}")
        if across is not None:
            require_known("axis", across, map(str, dims))
            dims = sorted(dims, key=lambda dim: dim != across)
        return cls(results.transpose(*dims), _chosen(results, name))

    def drawn(self, draw: Callable[[Axes, xr.Dataset, str, Spread], Legend], ax: Axes | None) -> Axes:
        """The axes, after `draw` has worked on them. The title says where the results were sliced."""
        ax = axes_or_new(ax)
        if sliced := constants(self.results):
            ax.set_title(textwrap.fill(sliced, 64), fontsize="medium")
        legend_below(ax, draw(ax, self.results, self.name, Spread.of(self.results[self.name].values)))
        return ax


def _chosen(results: xr.Dataset, name: str | None) -> str:
    names = [str(name) for name in results if name != "status"]
    if name is not None:
        rows = [other for other in names if other.startswith(f"{name}/")]
        if len(rows) > 1:
            raise ArgumentError(f"{name} has several values a point; name one of: {', '.join(rows)}")
        require_known("measure", name := rows[0] if rows else name, names)
        return name
    measures = [other for other in names if other != "error" and "/" not in other]
    if len(measures) > 1:
        measures = [other for other in measures if other != "traffic_intensity"]
    if len(measures) != 1:
        raise ArgumentError(f"say which measure to draw: {', '.join(measures or names)}")
    return measures[0]
