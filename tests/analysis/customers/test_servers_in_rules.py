"""What rules cannot say about those in service is refused, or gets a warning."""

import warnings

import jax.numpy as jnp
import pytest

import qjax
from qjax.models import MultiServer


def staffed(servers):
    class Staffed(qjax.Chain):
        staff: qjax.PositiveRate = 2.5
        leavers = {"served": "in_service"}  # noqa: RUF012

        def in_service(self, n, phase):
            return jnp.minimum(n, servers(self))

        def transitions(self, n, phase):
            yield n + 1, phase, 2.0
            if n > 0:
                yield n - 1, phase, 1.0 * self.in_service(n, phase), "served"

    return Staffed()


@pytest.mark.parametrize("servers", [lambda q: jnp.ceil(q.staff), lambda q: jnp.where(q.staff > 2, 3, 1)])
def test_servers_that_depend_on_a_real_parameter_have_means_and_no_laws(servers):
    assert staffed(servers).solve().mean_wait == pytest.approx(4 / 9)
    with pytest.raises(ValueError, match="in_service depends on a real parameter; declare that as an int"):
        staffed(servers).wait()


def test_many_servers_in_a_formula():
    assert staffed(lambda _: 20).wait().mean == pytest.approx(float(MultiServer(2, 1, 20).wait().mean), rel=1e-7, abs=0)


def modulated(servers, **members):
    def transitions(self, n, phase):
        yield n + 1, phase, 0.5
        yield n, 1 - phase, 1.0
        yield n - 1, phase, min(n, servers) * (self.quick if phase else self.slow), "served"

    members |= {"transitions": transitions, "in_service": lambda self, n, phase: min(n, servers)}
    members |= {"phases": (0, 1), "leavers": {"served": "in_service"}}
    members |= {"__annotations__": {"slow": qjax.Rate, "quick": qjax.Rate}}
    return type("Modulated", (qjax.Chain,), members)(1, 2)


def test_servers_whose_rate_depends_on_the_phase_get_one_warning():
    queue = modulated(2)
    with pytest.warns(UserWarning, match="set alike_in_service = True") as caught:
        queue.wait(), queue.sojourn().mean, queue.replace(slow=1.5).solve().sojourn_p99
    assert [warning.filename for warning in caught] == [__file__]


def test_there_is_none_for_one_server_for_waits_or_if_they_are_alike():
    with warnings.catch_warnings(action="error"):
        means = (
            modulated(1).sojourn().mean,
            modulated(2).wait().mean,
            modulated(2, alike_in_service=True).sojourn().mean,
        )
    assert means[1] < means[2] < means[0]
