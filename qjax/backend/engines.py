"""Choosing an engine. "auto" works directly until compiling would have been quicker.

Each kind of work has an account of the time spent on it directly. When that, with the work still in sight, passes what
the compile is expected to take, the work is compiled, and stays so. What a call has spent does not count against it,
so it is dropped only if its rest would take longer than the compile.

Each device has its own accounts. With an accelerator, "auto" compiles for the CPU what has too few points to fill it.
"""

import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar, get_args

import jax

from qjax.backend.platforms import keeping_to_the_cpu, on_cpu

Engine = Literal["auto", "direct", "compiled"]
ENGINES: tuple[Engine, ...] = get_args(Engine)

VARIABLE = "QJAX_ENGINE"
QUICKEST_COMPILE = 0.2  # seconds; until so much is spent, no compile can pay, and none is estimated
REPEATS_COUNT = 2  # times over: a call that has been made again and again will likely be made as often again
YARDSTICK = 30e-6  # seconds that `_pace` takes on the machine on which the compile times were measured
ACCELERATOR_COMPILE = 2  # times as long as a CPU's, since a batch is compiled once more to learn its need of memory
FEW_POINTS = 256  # a CPU was 2 to 8 times as quick as an H100 at 64 points, and no quicker at 1,024
MOST_ACCOUNTS = 4096
LOOK_EVERY = 0.05  # seconds of a loop; sooner, one slow step would be taken for its pace
CLOCK_TICK = 1 / 64  # seconds; on Windows a thread's processor time advances in such steps

T = TypeVar("T")


class _Overtime(BaseException):
    """Direct work has passed its allowance. It is no `Exception`, so that nothing takes it for a fault."""


def stopwatch() -> Callable[[], float]:
    """Gives this thread's processor time from now on, so that the machine's load hardly matters.

    That clock may be a tick behind, and so show nothing of a short piece of work. Up to a tick, the time is the wall's.
    """
    wall, processor = time.perf_counter(), time.thread_time()
    return lambda: min(time.perf_counter() - wall, time.thread_time() - processor + CLOCK_TICK)


@dataclass
class Account:
    """What one kind of work has cost so far."""

    spent: float = 0.0
    compiled: bool = False


@functools.lru_cache(maxsize=MOST_ACCOUNTS)
def account_of(work: Hashable, device: Hashable) -> Account:
    """The account of all the calls that one compile would serve."""
    return Account()


def is_compiled(work: Hashable) -> bool:
    return account_of(work, jax.default_device.value).compiled


@functools.cache
def _pace() -> float:
    """How many times as long this machine takes over Python's work, which is what a compile mostly scales with."""

    def timed() -> float:
        start = time.perf_counter()
        sum(i * i for i in range(500))
        return time.perf_counter() - start

    return min(max(min(timed() for _ in range(50)) / YARDSTICK, 0.5), 8)


class _Meter(threading.local):
    """The direct work that this thread is doing on an allowance."""

    allowance: Callable[[], float] | None = None
    free = math.inf  # what may lie ahead before the allowance is looked at


_meter = _Meter()


def foresee(seconds: float) -> None:
    """Give up now if so much more direct work would pass the allowance."""
    if seconds > _meter.free and _meter.allowance is not None and seconds > _meter.allowance():
        raise _Overtime


def paced(steps: range, *, open_ended: bool = False) -> Iterator[int]:
    """The steps of a direct loop, which foresees the rest of them from time to time.

    If it is `open_ended`, it may stop at any step, and is taken to be half done.
    """
    if _meter.allowance is None or len(steps) < 2:
        yield from steps
        return
    spent, next_look = stopwatch(), time.perf_counter() + LOOK_EVERY
    for done, step in enumerate(steps, 1):
        yield step
        if time.perf_counter() > next_look:
            foresee(spent() * min((len(steps) - done) / done, 1 if open_ended else math.inf))
            next_look = time.perf_counter() + LOOK_EVERY


@contextlib.contextmanager
def unmetered() -> Iterator[None]:
    """For direct work that cannot be dropped, such as what compiled code calls back to."""
    saved = dict(vars(_meter))
    vars(_meter).clear()
    try:
        yield
    finally:
        vars(_meter).clear()
        vars(_meter).update(saved)


@contextlib.contextmanager
def _metered(accounts: Sequence[Account], compile_seconds: Callable[[], float]) -> Iterator[None]:
    used, spent = REPEATS_COUNT * sum(x.spent for x in accounts), stopwatch()
    with unmetered():
        _meter.allowance = functools.cache(lambda: compile_seconds() * _pace() - used)
        _meter.free = QUICKEST_COMPILE - used
        try:
            foresee(0)
            yield
        finally:
            for account in accounts:
                account.spent += spent() / len(accounts)


def named_engine(engine: str | None) -> Engine:
    """The engine that a user names, or else the default, which the variable `QJAX_ENGINE` may set."""
    name = os.environ.get(VARIABLE) or "auto" if engine is None else engine
    for known in ENGINES:
        if isinstance(name, str) and name == known:
            return known
    source = VARIABLE if engine is None else "engine"
    raise ValueError(f'{source} must be "auto", "direct" or "compiled", not {name!r}')


def placed(engine: Engine, points: float, work: Callable[[], T]) -> T:
    """`work()` on the device for which this engine compiles so many points."""
    if engine != "auto" or points > FEW_POINTS or on_cpu():
        return work()
    with keeping_to_the_cpu():
        return work()


def by_engine(
    engine: Engine,
    kinds: Sequence[Hashable],
    compile_seconds: Callable[[int], float],
    *,
    direct: Callable[[], T],
    compiled: Callable[[], T],
    points: float = math.inf,
) -> T:
    """Do some work by one engine alone. What "auto" has begun directly it may drop, and do again compiled.

    Args:
        kinds: one for each compile that the work would need.
        compile_seconds: how long the ith of those should take on a CPU. It is infinite for work that "auto" must not
            compile, even if the code is there: compiled, it may be slower, or answer fewer points.
        points: how many there are, if the work may be moved to the CPU when they are few.
    """
    if engine == "direct":
        return direct()
    accounts = (account_of(kind, jax.default_device.value) for kind in kinds)
    pending = {i: account for i, account in enumerate(accounts) if not account.compiled}

    def seconds(i: int) -> float:
        return placed(engine, points, lambda: compile_seconds(i) * (1 if on_cpu() else ACCELERATOR_COMPILE))

    if engine == "auto" and pending:
        with contextlib.suppress(_Overtime), _metered(list(pending.values()), lambda: sum(map(seconds, pending))):
            return direct()
    result = placed(engine, points, compiled)
    for i, account in pending.items():
        account.compiled = seconds(i) < math.inf
    return result
