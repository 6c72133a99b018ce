"""A Dask cluster that never looks beyond 127.0.0.1."""

import contextlib

import distributed

# A starting worker asks `get_ip` for its address even when it is given one, and that opens a socket to find out.
PRELOAD = """
import distributed.utils, distributed.worker, gc
gc.set_threshold(50_000, 20, 100)  # as in conftest.py
distributed.worker.get_ip = lambda *_: "127.0.0.1"
distributed.utils._get_ip = None  # so that any other call fails
"""


@contextlib.contextmanager
def local_client(workers, threads, **settings):
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            preload=[PRELOAD],
            **settings,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
