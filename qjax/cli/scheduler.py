"""The connection that `--scheduler` asks for."""

import contextlib
from collections.abc import Iterator
from typing import Any

from qjax.io.errors import InputError


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A Dask client of the scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        import distributed
        from distributed.comm import parse_address, parse_host_port
    except ImportError:
        raise InputError('--scheduler needs Dask; in qjax\'s folder, run pip install ".[dask]"') from None
    try:
        scheme, place = parse_address(address)
        if scheme == "inproc" or not parse_host_port(place)[0]:
            raise ValueError("it names no host")
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: cannot connect ({error}); give the address that `dask scheduler` prints, "
            "such as tcp://127.0.0.1:8786"
        ) from error
    with client:
        yield client
