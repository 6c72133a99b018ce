"""Times that a law or a declaration rules out are never given as if they were right."""

import warnings

import numpy as np
import pytest

import qjax
from qjax import Status

LAWS = [qjax.Deterministic(1), qjax.Gamma(1, 2.5), qjax.Exponential(1)]
MM1_WAIT_P95 = np.log(0.6 / 0.05) / 0.4


class AsChain(qjax.Chain):
    service: qjax.TimeLaw
    leavers = {"served": "in_service"}  # noqa: RUF012

    def transitions(self, n, phase):
        yield n + 1, phase, 0.6
        if n > 0:
            yield n - 1, phase, self.service, "served"

    def in_service(self, n, phase):
        return min(n, 1)


class AsSystem(qjax.System):
    service: qjax.TimeLaw
    leavers = {"served": "in_service"}  # noqa: RUF012

    def variables(self):
        return {"line": qjax.UNBOUNDED}

    def moves(self, s):
        yield qjax.Move(0.6, line=s.line + 1)
        yield qjax.Move(self.service, when=s.line > 0, line=s.line - 1, name="served")

    def in_service(self, s):
        return {"line": np.minimum(s.line, 1)}


BOTH = pytest.mark.parametrize(("model", "measure"), [(AsChain, "wait_p95"), (AsSystem, "wait_line_p95")])


@BOTH
@pytest.mark.parametrize("design", ["grid", "points"])
def test_a_general_law_that_is_swept_in_has_no_percentile(model, measure, design, caplog):
    found = qjax.sweep(model(LAWS[2]), **{design: {"service": LAWS}}, measures=[measure])
    assert found.status.values.tolist() == [Status.INVALID, Status.INVALID, Status.OK]
    np.testing.assert_allclose(found[measure], [np.nan, np.nan, MM1_WAIT_P95], rtol=1e-6)
    assert "need phase-type clocks" in caplog.text


@BOTH
def test_nor_has_it_by_any_other_way(model, measure):
    erlang = model(qjax.Gamma(1, 2))
    with pytest.raises(ValueError, match="need phase-type clocks"):
        qjax.sweep(erlang, {"service": LAWS}, measures={"late": lambda q, s: getattr(s, measure)})
    with pytest.raises(ValueError, match="need phase-type clocks"):
        qjax.sweep(erlang, {"service.mean": [0.5, 1]}, measures=[measure], gradients=["service.shape"])


@pytest.mark.parametrize(("model", "always"), [(AsChain, lambda *_: 1), (AsSystem, lambda *_: {"line": 1})])
def test_more_in_service_than_are_present_is_warned_of(model, always):
    with pytest.warns(UserWarning, match="0, in_service gives 1 of the 0 present"):
        type("Slip", (model,), {"in_service": always})(LAWS[0]).solve()
    with warnings.catch_warnings(action="error"):
        type("Right", (model,), {})(LAWS[0]).solve()


def test_a_declaration_in_the_singular_is_warned_of():
    with pytest.warns(UserWarning, match="Slip.resume is not used; the declaration is called resumes"):
        type("Slip", (AsChain,), {"resume": ("service",)})


def test_a_batch_that_leaves_together_may_have_stages():
    class Pairs(AsChain):
        def transitions(self, n, phase):
            yield n + 1, phase, 0.6
            if n >= 2:
                yield n - 2, phase, self.service, "served"

        def in_service(self, n, phase):
            return 2 * (n >= 2)

    queue = Pairs(qjax.Gamma(1, 3))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(queue.sojourn().mean, queue.wait().mean + 1, rtol=1e-9)


def test_a_law_by_another_name_is_pointed_to():
    with pytest.raises(AttributeError, match=r"qjax.Gamma\(mean, shape\)"):
        qjax.Erlang  # noqa: B018
    with pytest.raises(TypeError, match=r"it is Gamma\(mean, shape\)"):
        qjax.Gamma(shape=2, scale=1)
