"""The real parameters that may vary, as the unit cube. In it the search does not see their units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.backend.arrays import working_dtype
from qjax.backend.pointwise import is_traced
from qjax.backend.shapes import Floats
from qjax.core.kinds import Interval, as_numbers

_INSIDE = 1e-9  # an excluded end of a parameter's range is moved in by this share of the bounds' width
_DECADES_FROM_ZERO = 4  # that a rate whose lower bound is 0 is searched over in log scale


@dataclass(frozen=True)
class Bounds:
    """One parameter's bounds. The cube's edge maps onto them like exp(`bend` · u): for positive ones, in log scale."""

    low: float
    high: float
    bend: float

    @classmethod
    def checked(cls, path: str, kind: Interval, given: object) -> "Bounds":
        pair = None if is_traced(given) else as_numbers(given)
        if pair is None or pair.shape != (2,) or not (np.isfinite(pair).all() and pair[0] <= pair[1]):
            raise ValueError(f"the bounds of {path} must be two finite numbers (low, high), not {given!r}")
        low, high = map(float, pair)
        inside = max(_INSIDE, 8 * float(np.finfo(working_dtype()).eps)) * (high - low)
        inner_low = low + inside * (low == kind.low and not kind.low_allowed)
        inner_high = high - inside * (high == kind.high and not kind.high_allowed)
        if not (kind.holds(inner_low) and kind.holds(inner_high)):
            raise ValueError(f"the bounds of {path}, ({low:g}, {high:g}), leave its range: it must be {kind}")
        if low > 0:
            return cls(inner_low, inner_high, min(max(math.log(high / low), 1e-3), 80))
        return cls(
            inner_low, inner_high, _DECADES_FROM_ZERO * math.log(10) if kind.high == math.inf and low == 0 else 1
        )

    def nodes(self, cells: int) -> Floats:
        """The ends of so many cells, which are equal in the cube."""
        shares = np.expm1(self.bend * np.arange(cells) / cells) / np.expm1(self.bend)
        return np.append(self.low + (self.high - self.low) * shares, self.high)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Box:
    """The bounds of every real parameter that may vary."""

    paths: tuple[str, ...] = field(metadata={"static": True})
    low: Floats
    high: Floats
    bend: Floats

    @classmethod
    def of(cls, bounds: Mapping[str, Bounds]) -> "Box":
        table = np.array([(b.low, b.high, b.bend) for b in bounds.values()], working_dtype()).reshape(-1, 3)
        return cls(tuple(bounds), *table.T)

    def values(self, u: Array) -> dict[str, Array]:
        """The parameters at a point of the cube. On a face they are exactly the bound."""
        low, high, bend = lax.stop_gradient((self.low, self.high, self.bend))
        x = low + (high - low) * (jnp.expm1(bend * u) / jnp.expm1(bend))
        exact = jnp.where(u >= 1, high, jnp.clip(x, low, high))
        return dict(zip(self.paths, lax.stop_gradient(exact) + (x - lax.stop_gradient(x)), strict=True))

    def position(self, values: Mapping[str, Array]) -> Array:
        """The point of the cube nearest to these parameters."""
        share = (jnp.array([values[path] for path in self.paths]) - self.low) / (self.high - self.low)
        return jnp.log1p(jnp.clip(jnp.nan_to_num(share), 0, 1) * jnp.expm1(self.bend)) / self.bend
