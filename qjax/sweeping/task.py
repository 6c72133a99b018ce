"""What a sweep does at each point."""

import abc
from typing import ClassVar, NamedTuple

from jax import Array

from qjax.backend.compiling import FOR_TILES, Options
from qjax.backend.shapes import Scalar
from qjax.core.lanes import options_for
from qjax.core.model import Model, rule_fault
from qjax.sweeping.validity import Settings

TIME = "time"  # the dimension


class Variable(NamedTuple):
    """How to label one result. A result with several rows a point has an extra `dimension`, with these `labels`.

    One that has `times` has that dimension too, before the other. In a tile its axes are in the reverse order.
    """

    meaning: str
    dimension: str | None = None
    labels: tuple[str, ...] = ()
    times: tuple[float, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """For one point."""
        if self.times or self.labels:
            return tuple(len(axis) for axis in (self.times, self.labels) if axis)
        return (0,) if self.dimension else ()


class TileTask(abc.ABC):
    """The work on the tiles of one structure, in either engine. Equal tasks share their compiled code."""

    compiler_options: ClassVar[Options] = FOR_TILES

    @abc.abstractmethod
    def __call__(self, tile: Model, tol: Scalar) -> dict[str, Array]:
        """The sweep's variables, `status` and `error`, each with the lanes on its last axis."""

    @abc.abstractmethod
    def compile_seconds(self, queue: Model) -> float:
        """About how long it takes to compile."""

    def options(self, queue: Model) -> Options:
        """With what XLA is to compile it."""
        return options_for(queue, self.compiler_options)

    @property
    def digest(self) -> str:
        """Of what the user's functions in it compute, if it has any."""
        return ""


class Task(abc.ABC):
    """The work on a whole sweep."""

    @abc.abstractmethod
    def for_structure(self, template: Model) -> TileTask:
        """The work on the tiles that have the structure of a prepared model."""

    @abc.abstractmethod
    def variables(self, queue: Model) -> dict[str, Variable]:
        """The results other than `status` and `error`, in order. All are real."""

    @abc.abstractmethod
    def attrs(self, queue: Model) -> dict[str, str]:
        """What the results depend on beyond the queue and the design, such as the method."""

    def choices(self, queue: Model) -> list[Settings]:
        """The structures that it tries at each point. A point is invalid if each of them has a `fault`."""
        return [{}]

    def fault(self, queue: Model) -> ValueError | None:
        """Why the queue's integers and options make no model that it can work on, if they do not."""
        return rule_fault(queue)
