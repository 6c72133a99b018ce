"""A System against building its generator by hand for SciPy's `spsolve`, and how it grows with the states.

    python bench/tandem.py [--million] [--cpu]

The model is two stations in tandem: one with Coxian service feeds a second, and each holds 255, which makes 130,816
states. Every first solve runs in a new process, after the imports.
Storm has a row if stormpy 2 is installed.
"""

import argparse
import importlib.util
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from common import describe_machine, in_new_process, peak_mib, readable, sized

import qjax
from qjax import Move
from qjax.rules.system.variables import States

ROOM = sized(255, 15)
RATES = {"arrival_rate": 1.7, "slow_rate": 0.2, "quick_rate": 1.8, "rework_rate": 2.0, "second_rate": 1.9}
ARRIVAL_RATES = np.linspace(1.0, 2.4, 20)
STORM_SECONDS = 30


class Tandem(qjax.System):
    arrival_rate: qjax.PositiveRate
    slow_rate: qjax.PositiveRate
    quick_rate: qjax.PositiveRate
    rework_rate: qjax.PositiveRate
    second_rate: qjax.PositiveRate
    room: int

    def variables(self) -> dict[str, object]:
        return {"first": range(self.room + 1), "phase": ("work", "rework"), "second": range(self.room + 1)}

    def moves(self, s: States) -> Iterator[Move]:
        working, passing = s.phase == "work", (s.first > 0) & (s.second < self.room)
        onward = {"first": s.first - 1, "second": s.second + 1}
        yield Move(self.arrival_rate, when=s.first < self.room, first=s.first + 1)
        yield Move(self.quick_rate, when=passing & working, **onward)
        yield Move(self.slow_rate, when=(s.first > 0) & working, phase="rework")
        yield Move(self.rework_rate, when=passing & ~working, phase="work", **onward)
        yield Move(self.second_rate, when=s.second > 0, second=s.second - 1)

    @qjax.expectation
    def jobs(self, s: States) -> np.ndarray:
        return s.first + s.second


def by_scipy(rates: dict[str, float], room: int = ROOM) -> float:
    """The generator from index arithmetic, with one state pinned, which keeps the matrix sparse."""
    first, phase, second = np.indices((room + 1, 2, room + 1)).reshape(3, -1)
    exists = (first > 0) | (phase == 0)
    number = (exists.cumsum() - 1).reshape(room + 1, 2, room + 1)
    first, phase, second = first[exists], phase[exists], second[exists]
    passing = (first > 0) & (second < room)
    moves = {
        "arrival_rate": (first < room, (first + 1, phase, second)),
        "quick_rate": (passing & (phase == 0), (first - 1, phase, second + 1)),
        "slow_rate": ((first > 0) & (phase == 0), (first, phase + 1, second)),
        "rework_rate": (passing & (phase == 1), (first - 1, phase - 1, second + 1)),
        "second_rate": (second > 0, (first, phase, second - 1)),
    }
    sources = np.concatenate([np.flatnonzero(when) for when, _ in moves.values()])
    targets = np.concatenate([number[tuple(x[when] for x in to)] for when, to in moves.values()])
    amounts = np.concatenate([np.full(when.sum(), rates[name]) for name, (when, _) in moves.items()])
    inflow = scipy.sparse.csc_array((amounts, (targets, sources)), (len(first),) * 2)
    balance = inflow - scipy.sparse.diags_array(inflow.sum(axis=0), format="csc")
    masses = np.append(1, scipy.sparse.linalg.spsolve(balance[1:, 1:], -balance[1:, [0]].toarray()))
    return masses @ (first + second) / masses.sum()


def by_qjax(rates: dict[str, float], room: int = ROOM) -> float:
    return float(Tandem(**rates, room=room).solve().jobs)


def by_storm(rates: dict[str, float], room: int = ROOM) -> float:
    """With its default settings, which bound no error."""
    import stormpy

    arrival, slow, quick, rework, second = rates.values()
    text = f"""ctmc
    module tandem
      a : [0..{room}]; p : [0..1]; b : [0..{room}];
      <> a<{room} -> {arrival} : (a'=a+1);
      <> a>0 & p=0 & b<{room} -> {quick} : (a'=a-1) & (b'=b+1);
      <> a>0 & p=0 -> {slow} : (p'=1);
      <> a>0 & p=1 & b<{room} -> {rework} : (a'=a-1) & (p'=0) & (b'=b+1);
      <> b>0 -> {second} : (b'=b-1);
    endmodule
    rewards true : a+b; endrewards"""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tandem.sm")).write_text(text)
        program = stormpy.parse_prism_program(str(path))
    (question,) = stormpy.parse_properties("R=? [ S ]", program)
    model = stormpy.build_model(program, [question])
    return stormpy.model_checking(model, question).get_value(model.initial_states[0])


def timed(solve: Callable[..., float], room: int, clock: Callable[[], float]) -> tuple[float, float, float]:
    """The seconds, the MiB above what the imports took, and the answer."""
    memory, start = peak_mib(), clock()
    answer = solve(RATES, room)
    return clock() - start, peak_mib() - memory, answer


def storm_row(ours: float, clock: Callable[[], float]) -> str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(peak_mib)  # wait for the imports
        try:
            seconds, memory, answer = pool.apply_async(timed, (by_storm, ROOM, clock)).get(STORM_SECONDS)
        except multiprocessing.TimeoutError:
            return f"| Storm | unfinished at {STORM_SECONDS} s | | | |"
    return f"| Storm | {readable(seconds)} | {seconds / ours:.1f} | {memory:,.0f} | {answer:.11g} |"


def swept(clock: Callable[[], float]) -> tuple[float, float]:
    """The seconds, and one slope."""
    sweep, start = qjax.sweep, clock()
    found = sweep(Tandem(**RATES, room=ROOM), {"arrival_rate": ARRIVAL_RATES}, gradients=list(RATES))
    assert (found.status == qjax.Status.OK).all()
    return clock() - start, float(found.d_jobs.sel(wrt="second_rate")[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--million", action="store_true", help="also solve ten times the states")
    parser.add_argument("--cpu", action="store_true", help="count processor time, as on a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    print(describe_machine("scipy"), "\n\n| first solve | time | ratio | MiB | mean jobs |\n" + "| --- " * 5 + "|")
    ours = in_new_process(timed, by_qjax, ROOM, clock)
    rows = {"qjax": ours, "SciPy's spsolve": in_new_process(timed, by_scipy, ROOM, clock)}
    for name, (seconds, memory, answer) in rows.items():
        print(f"| {name} | {readable(seconds)} | {seconds / ours[0]:.1f} | {memory:,.0f} | {answer:.11g} |")
    if importlib.util.find_spec("stormpy"):
        print(storm_row(ours[0], clock))

    # SciPy's solves all cost the same, so two are timed, of the one a point and one more for each slope.
    seconds, slope = in_new_process(swept, clock)
    point, start = RATES | {"arrival_rate": ARRIVAL_RATES[0]}, clock()
    difference = (by_scipy(point | {"second_rate": point["second_rate"] + 1e-6}) - by_scipy(point)) / 1e-6
    theirs = (clock() - start) / 2 * len(ARRIVAL_RATES) * (1 + len(RATES))
    print(
        f"\n| {len(ARRIVAL_RATES)} points with {len(RATES)} derivatives | time | ratio | one of them |\n"
        + "| --- " * 4
        + "|"
    )
    print(f"| qjax | {readable(seconds)} | 1.0 | {slope:.7g} |")
    print(f"| spsolve and differences, scaled up | {readable(theirs)} | {theirs / seconds:.1f} | {difference:.7g} |")

    print("\n| states | first solve | MiB |\n" + "| --- " * 3 + "|")
    for room in [round(ROOM / 10**0.5), ROOM, *[round(ROOM * 10**0.5)] * options.million]:
        seconds, memory, _ = ours if room == ROOM else in_new_process(timed, by_qjax, room, clock)
        print(f"| {(2 * room + 1) * (room + 1):,} | {readable(seconds)} | {memory:,.0f} |")


if __name__ == "__main__":
    main()
