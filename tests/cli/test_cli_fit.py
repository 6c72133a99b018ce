"""`qjax fit`: from a log to a spec that runs."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from qjax.cli import main
from qjax.models import MultiServer
from qjax.models.phase_type_queue.queue import require_room
from qjax.study.spec_file import read_spec

ONE_PHASE = "--arrival-phases", "1", "--service-phases", "1"


def write_log(path, arrivals, durations):
    pd.DataFrame({"arrival": arrivals, "duration": durations}).to_csv(path, index=False)
    return str(path)


def test_one_phase_of_each_gives_erlangs_queue(tmp_path, capsys):
    random = np.random.default_rng(0)
    arrivals, durations = np.cumsum(random.exponential(1, 500)), random.exponential(2.5, 500)
    log, spec, out = write_log(tmp_path / "log.csv", arrivals, durations), tmp_path / "q.toml", tmp_path / "q.csv"
    assert main(["fit", log, *ONE_PHASE, "--servers", "4"]) == 0
    printed = capsys.readouterr()
    assert "keep 2." in printed.err and "Warning" not in printed.err
    spec.write_text(printed.out)
    assert main(["run", str(spec), "--out", str(out)]) == 0
    erlang = MultiServer(1 / np.diff(arrivals).mean(), 1 / durations.mean(), 4).solve()
    assert pd.read_csv(out, comment="#").mean_wait[0] == pytest.approx(float(erlang.mean_wait), rel=1e-9)


def test_the_p99_beside_the_replay_is_the_specs_own(tmp_path, capsys):
    gaps, durations = np.random.default_rng(2).exponential(1, (2, 400))
    log, spec, out = write_log(tmp_path / "log.csv", gaps.cumsum(), durations), tmp_path / "q.toml", tmp_path / "q.csv"
    assert main(["fit", log, *ONE_PHASE, "--out", str(spec)]) == 0
    shown = np.loadtxt(capsys.readouterr().out.partition("sojourn_p99\n")[2].splitlines())
    assert main(["run", str(spec), "--out", str(out)]) == 0
    assert shown[:, 2] == pytest.approx(pd.read_csv(out).sojourn_p99, rel=1e-3)


@pytest.mark.parametrize(("group", "durations", "verdict"), [(30, 1.0, "too few"), (1, 25.0, "too many")])
def test_a_spec_that_the_replay_belies_gets_a_warning(tmp_path, capsys, group, durations, verdict):
    """Requests that come 30 at a time are worse than Poisson's, and those that come like clockwork are better."""
    arrivals = 30 * (np.arange(900) // group) + 1e-3 * np.arange(900)
    log = write_log(tmp_path / "log.csv", arrivals, np.full(900, durations))
    assert main(["fit", log, *ONE_PHASE, "--servers", "2"]) == 0
    assert re.search(f"^Warning: .*replay.*{verdict} servers", capsys.readouterr().err, re.MULTILINE)


def test_a_pause_between_runs_is_named(tmp_path, capsys):
    log = write_log(tmp_path / "log.csv", np.arange(100) + 9000 * (np.arange(100) >= 50), np.full(100, 3.0))
    assert main(["fit", log, *ONE_PHASE]) == 0
    assert re.search("2 runs, with pauses of up to 9001 .* occupy 3 servers", capsys.readouterr().err)


def test_stamps_that_do_not_span_a_service_get_a_warning(tmp_path, capsys):
    assert main(["fit", write_log(tmp_path / "log.csv", np.arange(20), np.full(20, 25.0)), *ONE_PHASE]) == 0
    assert "within one mean service" in capsys.readouterr().err


@pytest.mark.parametrize(("phases", "most"), [((1, 1), 100_000), ((2, 2), 321), ((3, 5), 8)])
def test_too_many_servers_are_told_the_true_limit(tmp_path, capsys, phases, most):
    flags = "--arrival-phases", str(phases[0]), "--service-phases", str(phases[1]), "--servers", "200000"
    assert main(["fit", write_log(tmp_path / "log.csv", np.arange(99), np.ones(99)), *flags]) == 2
    assert f"the limit on servers is {most:,};" in capsys.readouterr().err
    require_room(*phases, most, None)
    with pytest.raises(ValueError, match="limit"):
        require_room(*phases, most + 1, None)


def test_a_rate_that_changes_gets_a_warning(tmp_path, capsys):
    arrivals = 100 * np.sqrt(np.sort(np.random.default_rng(0).random(900)))
    log = write_log(tmp_path / "log.csv", arrivals, np.ones(900))
    assert main(["fit", log, *ONE_PHASE]) == 0
    assert "changes over the log" in (warning := capsys.readouterr().err) and "schedule" in warning


def test_the_servers_that_are_tried_reach_past_the_bursts(tmp_path, capsys):
    """Nine requests of one second come together, every ten seconds, so the last waits for ⌈9 / c⌉ − 1 others."""
    arrivals = 10 * (np.arange(900) // 9) + 1e-6 * np.arange(900)
    assert main(["fit", write_log(tmp_path / "log.csv", arrivals, np.ones(900)), *ONE_PHASE]) == 0
    printed = capsys.readouterr()
    assert tomllib.loads(printed.out)["grid"]["servers"] == list(range(1, 10))
    replayed = np.loadtxt(printed.err.partition("sojourn_p99\n")[2].splitlines()[:9])
    assert replayed[:, 1] == pytest.approx(np.ceil(9 / replayed[:, 0]))


@pytest.mark.parametrize(("unit", "seconds"), [("ms", 1e-3), ("30min", 1800)])
def test_the_spec_keeps_its_unit_and_takes_other_loads(tmp_path, unit, seconds):
    (log := tmp_path / "log.csv").write_text("arrival (s),duration (s)\n0,1\n2,1\n4,1\n")
    spec = tmp_path / "q.toml"
    assert main(["fit", str(log), *ONE_PHASE, "--time-unit", unit, "--out", str(spec)]) == 0
    assert read_spec(spec).queue.arrivals.rate == pytest.approx(seconds / 2, rel=1e-14)
    spec.write_text(spec.read_text().replace("# arrivals.rate", "arrivals.rate"))
    assert list(read_spec(spec).grid["arrivals.rate"]) == pytest.approx([seconds / 2, 0.75 * seconds, seconds])
    spec.write_text(spec.read_text().replace("# time_unit", "time_unit").replace("sojourn_p99", "sojourn_cdf(1800s)"))
    assert f"sojourn_cdf({1800 / seconds:.0f})" in read_spec(spec).measures


def test_another_time_unit_cannot_rescale_the_arrivals_alone(tmp_path, capsys):
    (log := tmp_path / "log.csv").write_text("arrival (s),duration (s)\n0,1\n2,1\n4,1\n")
    spec = tmp_path / "q.toml"
    assert main(["fit", str(log), *ONE_PHASE, "--out", str(spec)]) == 0
    spec.write_text(spec.read_text().replace('# time_unit = "second"', 'time_unit = "ms"'))
    assert main(["run", str(spec)]) == 2
    assert "time_unit is for" in capsys.readouterr().err


def test_a_coarse_clock_gets_warnings(tmp_path, capsys):
    log = write_log(tmp_path / "log.csv", np.arange(500) // 5, 1 * (np.arange(500) % 10 == 0))
    assert main(["fit", log, *ONE_PHASE]) == 0
    warnings = capsys.readouterr().err
    assert "once in 10 mean services" in warnings and "90% of the durations are 0" in warnings


@pytest.mark.parametrize(
    ("flags", "count", "message"),
    [
        ([], 2, "at least three requests"),
        (["--out", "spec.txt"], 9, "end the name with one of: .toml"),
        (["--service-phases", "0"], 9, "--service-phases must be a whole number"),
        (["--service-phases", "9", "--servers", "30"], 99, "the limit is 2,048"),
    ],
)
def test_refusals(tmp_path, capsys, flags, count, message):
    assert main(["fit", write_log(tmp_path / "log.csv", np.arange(count), np.ones(count)), *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_poisson_log_gets_no_needless_phases(tmp_path):
    random, spec, plot = np.random.default_rng(1), tmp_path / "q.toml", tmp_path / "q.png"
    log = write_log(tmp_path / "log.csv", np.cumsum(random.exponential(1, 300)), random.gamma(2, 70, 300))
    assert main(["fit", log, "--out", str(spec), "--plot", str(plot)]) == 0
    table = tomllib.loads(spec.read_text())
    assert [len(table["parameters"]["arrivals"]["d0"]), len(table["parameters"]["service"]["initial"])] == [1, 2]
    assert min(table["grid"]["servers"]) > 125 and plot.stat().st_size
