"""A stand-in for the level in a transition rule, which finds out from where on the rule stops changing."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn


@dataclass
class _Horizon:
    level: int = 0


class Level:
    """Stands for n + offset, for every n high enough. Each comparison notes the level from which its answer holds."""

    __array_priority__ = 1000

    def __init__(self, offset: int = 0, horizon: _Horizon | None = None) -> None:
        self.offset = offset
        self._horizon = horizon or _Horizon()

    @property
    def settled_from(self) -> int:
        """The lowest level at which every comparison made so far has its final answer."""
        return self._horizon.level

    def _compare(self, compare: Callable[[int, int], bool], other: Any) -> bool:
        if isinstance(other, Level):
            return compare(self.offset, other.offset)
        edge = self._whole(other) - self.offset
        final = compare(edge + 1, edge)
        self._horizon.level = max(self._horizon.level, edge if compare(edge, edge) == final else edge + 1)
        return final

    def _whole(self, other: Any) -> int:
        return other if isinstance(other, int) else self._refuse()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "a rule may only add integers to the level n and compare it with integers, as in `if n > 0` or "
            "`min(n, 3) * rate`; rates that keep changing with n are not supported"
        )

    def __add__(self, other: Any) -> "Level":
        return Level(self.offset + self._whole(other), self._horizon)

    def __sub__(self, other: Any) -> "Level":
        return self + -self._whole(other)

    def __bool__(self) -> bool:
        return self != 0

    def __eq__(self, other: object) -> bool:
        return self._compare(operator.eq, other)

    def __lt__(self, other: Any) -> bool:
        return self._compare(operator.lt, other)

    def __le__(self, other: Any) -> bool:
        return self._compare(operator.le, other)

    def __gt__(self, other: Any) -> bool:
        return self._compare(operator.gt, other)

    def __ge__(self, other: Any) -> bool:
        return self._compare(operator.ge, other)

    __radd__ = __add__
    __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __neg__ = _refuse
    __mod__ = __floordiv__ = __index__ = __float__ = __hash__ = __array__ = __jax_array__ = _refuse
