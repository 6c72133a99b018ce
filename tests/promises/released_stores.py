"""Calls whose stores were made by a released qjax, and the script that makes them.

The zips in `stores/` stand for what users already have, so none is ever made again, and the chain and the costs here
are never edited. To add a call, or a version of Python, run this file with the release first on the path: commit
d2cc2e3 for format 1, or e92461a for `OF_FORMAT_2`. It makes only the zips that are missing:

    PYTHONPATH=FOLDER_OF_THE_RELEASE python tests/promises/released_stores.py
"""

import sys
import tempfile
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd

import qjax
from qjax import Move
from qjax.models import GeneralService, MultiServer, MultiServerRetrial

FOLDER = Path(__file__).with_name("stores")
CROWD = 4


class Dormant(qjax.Chain):
    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    threshold: int = 3
    phases = ("off", "on")

    def transitions(self, n, phase):
        yield n + 1, "on" if n + 1 >= self.threshold else phase, self.arrival_rate
        if phase == "on":
            yield n - 1, "on" if n > 1 else "off", self.service_rate, "served"

    @qjax.expectation
    def crowded(self, n, phase):
        """probability of a crowd"""
        return n > CROWD


def multi_server(store):
    queue = MultiServer(arrival_rate=4, service_rate=1, servers=5, target_wait=0.25)
    grid = {"arrival_rate": [1, 2.5, 4, 6.5], "servers": [5, 7]}
    return qjax.sweep(queue, grid, gradients=["service_rate"], store=store)


def own_chain(store):
    return qjax.sweep(Dormant(1, 2), {"arrival_rate": [0.5, 1, 1.5, 3], "threshold": [2, 3]}, store=store)


class Leaning(qjax.Chain):
    """Format 1 calls the share of phase −2 `share_2`."""

    arrival_rate: qjax.PositiveRate
    phases = (0, -2, 1)

    def transitions(self, n, lean):
        yield n + 1, lean, self.arrival_rate
        yield n, {0: -2, -2: 1, 1: 0}[lean], 3.0 + lean
        if n > 0:
            yield n - 1, lean, 2.0


def signed_phases(store):
    return qjax.sweep(Leaning(1), {"arrival_rate": [0.5, 1]}, store=store)


def constrained_optima(store):
    def cost(q, s):
        return s.mean_in_system + q.price / q.service.mean

    return qjax.minimize(
        cost,
        GeneralService(arrival_rate=1, service=qjax.Exponential(mean=0.1)),
        over={"service.mean": (0.01, 2)},
        subject_to={"quick": lambda q, s: 1 - s.mean_sojourn},
        constants={"price": 2.0},
        grid={"arrival_rate": [1, 2, 4]},
        store=store,
    )


def kinked_optima(store):
    def cost(q, s):
        return q.servers + 2 * q.service_rate + 10 * jnp.maximum(s.mean_wait - 0.1, 0)

    queue, over = MultiServer(4, 1, 5), {"service_rate": (0.5, 5), "servers": range(2, 5)}
    return qjax.minimize(cost, queue, over, grid={"arrival_rate": [2, 3]}, store=store)


class Workshop(qjax.System):
    arrival_rate: qjax.PositiveRate
    service_rate: qjax.PositiveRate
    room: int = 3

    def variables(self):
        return {"jobs": range(self.room + 1), "machine": ("up", "down"), "alarm": (False, True)}

    def moves(self, s):
        yield Move(self.arrival_rate, when=s.jobs < self.room, jobs=s.jobs + 1)
        yield Move(self.service_rate, when=(s.jobs > 0) & (s.machine == "up"), jobs=s.jobs - 1, name="served")
        yield Move(0.25, when=s.machine == "up", machine="down")
        yield Move(4.0, when=(s.machine == "down") & ~s.alarm, alarm=True)
        yield Move(2.0, when=s.alarm, machine="up", alarm=False)

    @qjax.expectation
    def stalled(self, s):
        """probability that jobs wait for a repair"""
        return (s.jobs > 0) & (s.machine == "down")


def bounded_system(store):
    return qjax.sweep(Workshop(1, 2), {"arrival_rate": [0.5, 1.5], "room": [2, 3]}, store=store)


class Line(qjax.System):
    arrival_rate: qjax.PositiveRate

    def variables(self):
        return {"orders": qjax.UNBOUNDED, "parts": range(3)}

    def moves(self, s):
        yield Move(self.arrival_rate, orders=s.orders + 1)
        yield Move(3.0, when=(s.orders > 0) & (s.parts < 2), orders=s.orders - 1, parts=s.parts + 1)
        yield Move(4.0, when=s.parts > 0, parts=s.parts - 1, name="served")


def one_unbounded(store):
    return qjax.sweep(Line(1), {"arrival_rate": [0.5, 1, 5]}, gradients=["arrival_rate"], store=store)


class Tandem(qjax.System):
    arrival_rate: qjax.PositiveRate

    def variables(self):
        return {"first": qjax.UNBOUNDED, "second": qjax.UNBOUNDED}

    def moves(self, s):
        yield Move(self.arrival_rate, first=s.first + 1)
        yield Move(3.0, when=s.first > 0, first=s.first - 1, second=s.second + 1)
        yield Move(4.0, when=s.second > 0, second=s.second - 1, name="served")


def two_unbounded(store):
    return qjax.sweep(Tandem(1), {"arrival_rate": [0.25, 0.5]}, store=store)


class Thinned(qjax.Chain):
    loss: qjax.Probability

    def transitions(self, n, phase):
        if n < 5:
            yield n + 1, phase, 2.0
        for k in range(1, n + 1):
            yield n - k, phase, self.loss**k * (1 - self.loss) ** (n - k)


def powers_of_the_level(store):
    return qjax.sweep(Thinned(0.5), {"loss": [0.25, 0.5]}, store=store)


class Desk(qjax.Chain):
    arrival_rate: qjax.PositiveRate
    clerks: int = 2
    leavers = {"served": "in_service", "lost": "waiting"}  # noqa: RUF012, as the manual writes it

    def transitions(self, n, phase):
        yield n + 1, phase, self.arrival_rate
        if n > 0:
            yield n - 1, phase, min(n, self.clerks) * 1.0, "served"
        if n > self.clerks:
            yield n - 1, phase, (n - self.clerks) * 0.5, "lost"

    def in_service(self, n, phase):
        return min(n, self.clerks)


def percentiles(store):
    grid = {"arrival_rate": [1, 2], "clerks": [1, 2]}
    return qjax.sweep(Desk(1), grid, measures=["mean_in_system", "mean_wait", "sojourn_p95"], store=store)


def in_time(store):
    schedule = {"arrival_rate": qjax.Steps([0, 1], [1.5, 0.5])}
    return qjax.sweep(Dormant(1, 2), {"service_rate": [2, 3]}, times=[0.5, 2], schedule=schedule, store=store)


def own_measures(store):
    measures = {
        "excess": lambda q, s: jax.nn.relu(s.mean_in_system - 4),
        "soft_excess": lambda q, s: jax.nn.softplus(s.mean_wait - q.target_wait),
    }
    grid = {"arrival_rate": [3, 4.5]}
    return qjax.sweep(MultiServer(4, 1, 5), grid, measures=measures, gradients=["service_rate"], store=store)


def integer_optima(store):
    def cost(q, s):
        return s.mean_in_system + 3 * s.share_on + q.service_rate + 2 / q.threshold

    over = {"service_rate": (1, 6), "threshold": range(1, 4)}
    return qjax.minimize(cost, Dormant(1, 2), over, grid={"arrival_rate": [0.5, 1]}, store=store)


class Helped(MultiServer):
    def offered_load(self):
        return self.arrival_rate / self.service_rate


def subclass_with_a_helper(store):
    return qjax.sweep(Helped(4, 1, 5), {"arrival_rate": [2, 4], "servers": [5, 6]}, store=store)


class Redialling(MultiServerRetrial):
    def transitions(self, n, busy):
        yield from super().transitions(n, busy)


def subclass_with_rules(store):
    return qjax.sweep(Redialling(1, 1, 2, 1), {"arrival_rate": [0.5, 1]}, store=store)


def indexed_by(index):
    def call(store):
        points = pd.DataFrame({"arrival_rate": [1.0, 2.0, 3.0, 4.0]}, index=index)
        return qjax.sweep(MultiServer(4, 1, 5), points=points, measures=["mean_in_system"], store=store)

    return call


INDEXES = {
    "zoned_index": pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Paris", name="start"),
    "period_index": pd.period_range("2024-01", periods=4, freq="M", name="month"),
    "index_of_levels": pd.MultiIndex.from_product([["north", "south"], [1, 2]], names=["site", "shift"]),
}
OF_FORMAT_1 = own_chain, signed_phases, constrained_optima, kinked_optima
OF_FORMAT_2 = bounded_system, one_unbounded, two_unbounded, percentiles, in_time, own_measures, integer_optima
OF_FORMAT_2 += subclass_with_a_helper, subclass_with_rules, powers_of_the_level
WITH_USER_CODE = {call.__name__: call for call in (*OF_FORMAT_1, *OF_FORMAT_2)}
CALLS = {"multi_server": multi_server} | {name: indexed_by(index) for name, index in INDEXES.items()} | WITH_USER_CODE


def archive_of(name):
    """The identity of a user's code is that of its bytecode, which each minor version of Python changes."""
    python = f"-python{sys.version_info.major}.{sys.version_info.minor}" if name in WITH_USER_CODE else ""
    return FOLDER / f"{name}{python}.zip"


def make(name):
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store.zarr")
        print(name, CALLS[name](store).status.values.tolist())
        with zipfile.ZipFile(archive_of(name), "x", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(path for path in store.rglob("*") if path.is_file()):
                archive.writestr(file.relative_to(store).as_posix(), file.read_bytes())


if __name__ == "__main__":
    for name in CALLS:
        if not archive_of(name).exists():
            make(name)
