"""A continuous distribution of `scipy.stats` as the law of a time. Its own parameters are fixed."""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

import jax
import numpy as np
from jax import Array
from scipy import stats

from qjax.backend.arrays import epsilon, working_dtype, xp
from qjax.backend.shapes import Floats, Integers, Lanes
from qjax.core.distributions.mixed import ByDensity
from qjax.core.kinds import Kind
from qjax.core.names import ArgumentError
from qjax.numerics.densities import Functions, Surveyed, surveyed
from qjax.numerics.panels import Panels

EXAMPLE = "scipy.stats.lomax(3, scale=2)"
DIGESTED_DIGITS = 10  # of a distribution that has no name, so that another machine's roundings give the same digest
NEXT_TO_ZERO = 1e-100, 1e-50  # times at which a density is as good as its limit, if it has one
MOST_MISSED = 1e-6  # of the probability; a density that misses more is refused, and less is an error of the results


@dataclass(frozen=True)
class Frozen:
    """A distribution, known by a `text` that is the same in every process."""

    text: str
    source: Any = field(compare=False)
    survey: Surveyed = field(compare=False)

    def __repr__(self) -> str:
        return self.text

    def draws(self, shape: tuple[int, ...], dtype: np.dtype, seed: Array) -> Floats:
        generator = np.random.default_rng(np.asarray(seed))
        if _is_random_variable(self.source):
            return np.asarray(self.source.sample(shape, rng=generator), dtype)
        return np.asarray(self.source.rvs(shape, random_state=generator), dtype)


def _is_random_variable(value: object) -> bool:
    """Whether it is of SciPy's newer kind, whose base classes are not public."""
    return hasattr(value, "icdf") and not isinstance(value, type)


def _functions(source: Any) -> Functions:
    if _is_random_variable(source):
        return Functions(source.pdf, source.cdf, source.ccdf, source.icdf)
    return Functions(source.pdf, source.cdf, source.sf, source.ppf)


def _catalogued(source: Any) -> str | None:
    """The call that makes it, if it is one of SciPy's named distributions. Every way to write that gives one text."""
    if _is_random_variable(source) or type(getattr(stats, source.dist.name, None)) is not type(source.dist):
        return None
    names = [*(source.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, source.args, strict=False)) | source.kwds
    usual = {"loc": 0, "scale": 1}
    listed = (f"{name}={float(given[name])!r}" for name in names if given.get(name, usual.get(name)) != usual.get(name))
    return f"scipy.stats.{source.dist.name}({', '.join(listed)})"


def _title(source: Any) -> str:
    return _catalogued(source) or type(getattr(source, "dist", source)).__name__


def _digested(source: Any, survey: Surveyed) -> str:
    """Any other goes by its probabilities."""
    numbers = survey.least, survey.unit, *survey.moments, *survey.panels.mass
    digest = hashlib.sha256(" ".join(f"{x:.{DIGESTED_DIGITS}g}" for x in numbers).encode()).hexdigest()[:16]
    return f"{_title(source)}(mean {survey.moments[0]:.6g}, digest {digest})"


def _jumps(source: Any, low: float, high: float) -> Floats:
    """The edges of a histogram's bins. Bisection would find them too, but with thirty panels for each."""
    bins = getattr(getattr(source, "dist", None), "_hbins", None)
    return np.empty(0) if bins is None else low + (bins - bins[0]) * ((high - low) / (bins[-1] - bins[0]))


@dataclass(frozen=True)
class Distribution(Kind):
    """The kind of the parameter that holds it."""

    static: ClassVar[bool] = True

    def __str__(self) -> str:
        return f"a frozen continuous distribution of scipy.stats, such as {EXAMPLE}"

    def convert(self, name: str, value: Any) -> Frozen:
        if isinstance(value, Frozen):
            return value
        source = self._continuous(name, value() if isinstance(value, stats.rv_histogram) else value)
        low, high = source.support()
        if np.ndim(low) or np.ndim(high):
            raise ArgumentError(f"{name} has arrays as parameters; give one distribution, or sweep over a list of them")
        subject = f"{name} is {_title(source)}"
        if np.isnan(low) or np.isnan(high):
            raise ValueError(f"{subject}, whose parameters SciPy does not allow")
        if low < 0:
            raise ValueError(
                f"{subject}, which takes values down to {low:g}, but a time is at least 0; "
                "shift it with loc, or cut it off as scipy.stats.truncnorm does"
            )
        survey = surveyed(_functions(source), float(low), float(high), _jumps(source, low, high))
        if survey.moments[0] == np.inf:
            raise ValueError(f"{subject}, whose mean is infinite; give it a lighter tail, or cut that off")
        if not (survey.error <= MOST_MISSED and survey.moments[0] > 0):
            raise ValueError(
                f"{subject}, whose density could not be integrated to 1 and to a mean; "
                "check its pdf, or give qjax.Empirical some draws of it"
            )
        return Frozen(_catalogued(source) or _digested(source, survey), source, survey)

    def _continuous(self, name: str, value: Any) -> Any:
        family = getattr(value, "dist", value)
        bases = [base.__name__ for base in type(value).__mro__]
        if isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in bases:
            raise ArgumentError(
                f"{name} is a discrete distribution, and one from SciPy must be continuous; "
                "for a time with a few values write qjax.Empirical(samples)"
            )
        if isinstance(value, stats.rv_continuous):
            raise ArgumentError(
                f"{name} is the family {value.name}, not one distribution; "
                f"call it with its parameters, as in {value.name}({value.shapes + ', ' if value.shapes else ''}scale=2)"
            )
        if not (isinstance(family, stats.rv_continuous) or _is_random_variable(value)):
            raise ArgumentError(self._refusal(name, value))
        return value


class SciPyLaw(ByDensity):
    """A distribution of `scipy.stats`, as a parameter that is a time stores it. It has no leaves."""

    distribution: Annotated[Any, Distribution()]

    def __repr__(self) -> str:
        return repr(self.distribution)

    @property
    def _survey(self) -> Surveyed:
        return self.distribution.survey

    def _least(self) -> float:
        return self._survey.least

    def _is_smooth(self) -> bool:
        return self._survey.smooth

    def _onset(self) -> float:
        """SciPy may give 0 at 0 itself, where there is a pole."""
        with np.errstate(all="ignore"):
            nearest, near = self.distribution.source.pdf(self._survey.unit * np.array(NEXT_TO_ZERO))
        return np.inf if nearest > near * (1 + MOST_MISSED) else float(nearest)

    def _finite_moments(self) -> int:
        return sum(map(math.isfinite, self._survey.moments))

    def moments(self, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        first, second, third = (
            xp.full_like(rate, x) if x == np.inf else rate**j * (x / math.factorial(j))
            for j, x in enumerate(self._survey.moments, 1)
        )
        return first, second, third

    def roundings(self) -> float:
        return 8 + self._survey.error / epsilon(np.zeros((), working_dtype()))

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        result, seed = jax.ShapeDtypeStruct(shape, working_dtype()), jax.random.bits(key, (4,), np.uint32)
        draw = functools.partial(self.distribution.draws, shape, result.dtype)
        return jax.pure_callback(draw, result, seed, vmap_method="sequential")

    def _panels(self) -> Panels:
        return self._survey.panels

    def _density(self, z: Floats) -> Floats:
        return self._survey.density(self.distribution.source.pdf, z)

    def _stretch(self) -> Callable[[Integers, Floats], Array]:
        return lambda _, z: self._survey.unit * xp.exp(z)

    def _outlying(self) -> float:
        return self._survey.outlying
