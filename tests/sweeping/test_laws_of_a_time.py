"""Sweeps and stores over the laws that have no phases."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import qjax
from qjax import Status
from qjax.cli import main
from qjax.models import GeneralService

SAMPLES = np.random.default_rng(0).exponential(size=2000)
RATES = {"arrival_rate": [0.3, 0.6]}


def histogram(*counts):
    return stats.rv_histogram((counts, [0, 1, 2, 3]))


@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_over_a_laws_parameters(engine):
    queue, grid = GeneralService(0.5, qjax.LogNormal(1, 1), 5), {"service.scv": [0.5, 4, -1], "capacity": [2, 7]}
    swept = qjax.sweep(queue, grid, measures=["prob_full"], gradients=["service.scv"], engine=engine)
    near = GeneralService(0.5, qjax.LogNormal(1, 4 + np.array([-1e-4, 0, 1e-4])), 7).solve().prob_full.tolist()
    assert float(swept.prob_full[1, 1]) == pytest.approx(near[1], rel=1e-13)
    assert swept.d_prob_full[1, 1].item() == pytest.approx((near[2] - near[0]) / 2e-4, rel=1e-8)
    assert (swept.status[2] == Status.INVALID).all()


def test_over_whole_laws(tmp_path):
    laws = [qjax.Uniform(0, 2), qjax.Empirical([1, 2]), qjax.Empirical(SAMPLES), stats.lomax(3), histogram(1, 2, 1)]
    queue = GeneralService(0.5, qjax.Exponential(1), 5)
    swept = qjax.sweep(queue, {"service": laws}, measures=["prob_full"], store=tmp_path / "laws.zarr")
    assert swept.prob_full.values == pytest.approx([queue.replace(service=x).solve().prob_full for x in laws], rel=1e-13)
    labels = swept.service.values.tolist()
    assert labels[:2] == ["Uniform(low=0.0, high=2.0)", "Empirical(samples=[1.0, 2.0])"]
    assert labels[3] == "scipy.stats.lomax(c=3.0)"
    assert max(map(len, labels)) < 80


@pytest.mark.parametrize("swept", [False, True], ids=["fixed", "swept"])
@pytest.mark.parametrize(
    ("make", "other"),
    [
        (lambda: qjax.Empirical(SAMPLES), qjax.Empirical(SAMPLES + 1e-12 * (np.arange(2000) == 1000))),
        (lambda: stats.lomax(3), stats.lomax(3.0000001)),
        (lambda: histogram(1, 2, 1), histogram(2, 1, 2)),
    ],
    ids=["samples", "named", "histogram"],
)
def test_a_store_resumes_for_the_same_law_alone(make, other, swept, tmp_path):
    def run(law):
        queue = GeneralService(0.5, qjax.Exponential(1) if swept else law, 5)
        return qjax.sweep(queue, RATES | ({"service": [law]} if swept else {}), store=tmp_path / "law.zarr").load()

    first = run(make())
    xr.testing.assert_identical(run(make()), first)
    xr.testing.assert_identical(qjax.(tmp_path / "law.zarr").load(), first)
    with pytest.raises(ValueError, match="parameter service"):
        run(other)


@pytest.mark.parametrize(
    ("fixed", "grid", "loads"),
    [
        (", low = 5", '"service.high" = [4, 7]', [np.nan, 0.6]),
        (", high = 0.5", '"service.low" = [0.1, 1]', [0.03, np.nan]),
        ("", '"service.low" = [2]\n"service.high" = [3, 4]', [0.25, 0.3]),
    ],
)
def test_a_spec_may_leave_out_a_bound_that_varies(fixed, grid, loads, tmp_path):
    spec, out = tmp_path / "spec.toml", tmp_path / "out.zarr"
    parameters = f'arrival_rate = 0.1\nservice = {{ law = "uniform"{fixed} }}'
    spec.write_text(f'model = "GeneralService"\n[parameters]\n{parameters}\n[grid]\n{grid}')
    main(["run", str(spec), "--out", str(out)])
    assert qjax.(out).traffic_intensity.values.ravel() == pytest.approx(loads, nan_ok=True)
