"""A continuous distribution of `scipy.stats` as the law of a time. Its own parameters are fixed."""

import functools
import hashlib
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

import jax
import numpy as np
from jax import Array
from scipy import stats

from qjax.backend.arrays import working_dtype
from qjax.backend.shapes import Floats, Lanes
from qjax.core.distributions.general import GeneralLaw
from qjax.core.kinds import Kind
from qjax.core.names import ArgumentError


@dataclass(frozen=True)
class Frozen:
    """A distribution, known by a `text` that is the same in every process."""

    text: str
    source: Any = field(compare=False)

    def __repr__(self) -> str:
        return self.text

    @functools.cached_property
    def moments(self) -> Floats:
        return np.nan_to_num([self.source.moment(j) for j in (1, 2, 3)], nan=np.inf, posinf=np.inf)

    def draws(self, seed: Array, shape: tuple[int, ...]) -> Floats:
        return self.source.rvs(shape, random_state=np.random.default_rng(np.asarray(seed)))


@dataclass(frozen=True)
class Distribution(Kind):
    """The kind of the parameter that holds it."""

    static: ClassVar[bool] = True

    def __str__(self) -> str:
        return "a frozen continuous distribution of scipy.stats, such as scipy.stats.lomax(3, scale=2)"

    def convert(self, name: str, value: Any) -> Frozen:
        if isinstance(value, Frozen):
            return value
        family = getattr(value, "dist", value)
        if not isinstance(family, stats.rv_continuous) or family is value:
            raise ArgumentError(self._refusal(name, value))
        digest = hashlib.sha256(value.ppf([0.1, 0.5, 0.9]).tobytes()).hexdigest()[:16]
        found = Frozen(f"scipy.stats.{family.name}({digest})", value)
        if not (value.support()[0] >= 0 and found.moments[0] < np.inf):
            raise ValueError(self._refusal(name, found))
        return found


class SciPyLaw(GeneralLaw):
    """A distribution of `scipy.stats`, as a parameter that is a time stores it. It has no leaves."""

    distribution: Annotated[Any, Distribution()]

    def __repr__(self) -> str:
        return repr(self.distribution)

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        first, second, third = map(float, self.distribution.moments)
        return rate * first, rate**2 * (second / 2), rate**3 * (third / 6)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        result = jax.ShapeDtypeStruct(shape, working_dtype())
        seed = jax.random.bits(key, (4,), np.uint32)
        return jax.pure_callback(
            lambda seed: self.distribution.draws(seed, shape).astype(result.dtype),
            result,
            seed,
            vmap_method="sequential",
        )
