"""What a rule makes of a law by arithmetic: a branch of a clock, or a jump by a batch."""

from typing import Any, NoReturn, TypeAlias

Operand: TypeAlias = Any  # a number, an array, or a stand-in for the level or for a real parameter

ONLY_ADDED = (
    "a batch can only be added to the level or to a variable, as in n + self.batch. To cap it or to take it away, make "
    "a move for each size: for k, p in enumerate(self.batch.probabilities(most), 1)"
)
NO_SUMS = "nothing can be added to a clock; make one move for the clock, and another for the rest"
NO_RATE = "a clock has no rate to compute with; give the clock itself where a rate would stand, as in p * self.service"


class MisusedLaw(TypeError):
    """A batch was compared, capped or taken away, or a clock was divided by."""


def _misused(*_: object) -> NoReturn:
    raise MisusedLaw(ONLY_ADDED)


def _inverted(*_: object) -> NoReturn:
    raise MisusedLaw(NO_RATE)


class Branch:
    """`probability * law`, where a rate would stand: when that clock rings, the move has this probability."""

    __array_ufunc__ = None  # so that NumPy leaves arithmetic to this class

    def __init__(self, law: object, probability: Operand) -> None:
        self.law, self.probability = law, probability

    def __mul__(self, factor: Operand) -> "Branch":
        return NotImplemented if is_of_a_law(factor) else Branch(self.law, self.probability * factor)

    def __truediv__(self, divisor: Operand) -> "Branch":
        return NotImplemented if is_of_a_law(divisor) else Branch(self.law, self.probability / divisor)

    def __add__(self, _: Operand) -> NoReturn:
        raise MisusedLaw(f"{NO_SUMS}; and {ONLY_ADDED}")

    __rmul__, __radd__, __rtruediv__ = __mul__, __add__, _inverted


class Jump:
    """`base + law`, where a level or the value of a variable would stand."""

    __array_ufunc__ = None

    def __init__(self, law: object, base: Operand) -> None:
        self.law, self.base = law, base

    def __add__(self, more: Operand) -> "Jump":
        return _misused() if is_of_a_law(more) else Jump(self.law, self.base + more)

    def __sub__(self, fewer: Operand) -> "Jump":
        return _misused() if is_of_a_law(fewer) else Jump(self.law, self.base - fewer)

    __radd__ = __add__
    __lt__ = __le__ = __gt__ = __ge__ = __rsub__ = __mul__ = __rmul__ = __index__ = __array__ = _misused


class InRules:
    """The arithmetic of a law. The reader of the rules judges whether it suits the parameter that holds the law."""

    __array_ufunc__ = None

    def __mul__(self, probability: Operand) -> Branch:
        return Branch(self, 1) * probability

    def __truediv__(self, divisor: Operand) -> Branch:
        return Branch(self, 1) / divisor

    def __add__(self, base: Operand) -> Jump:
        return Branch(self, 1) + base if is_of_a_law(base) else Jump(self, 0) + base

    def __sub__(self, fewer: Operand) -> Jump:
        return Jump(self, 0) - fewer

    __rmul__, __radd__, __rsub__, __rtruediv__ = __mul__, __add__, _misused, _inverted


def is_of_a_law(operand: Operand) -> bool:
    return isinstance(operand, InRules | Branch | Jump)
