import contextlib

import jax.monitoring
import pytest

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: _compiled.append(details.get("fun_name")) if "backend_compile" in event else None
)


@pytest.fixture
def compiles():
    """A context manager that lists the functions compiled inside it."""

    @contextlib.contextmanager
    def recording():
        start, names = len(_compiled), []
        yield names
        names += _compiled[start:]

    return recording
