"""`qjax staff` on a year of half hours, as a whole process, against `python -c "import jax"`.

python bench/a_year_of_staffing.py
"""

import datetime
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import best_of, describe_machine, readable, sized

HALF_HOURS = sized(365, 2) * 48
PEAKS = sized([300, 30_000, 3_000_000], [300])  # calls in the busiest half hour
PATIENCE = {"Erlang C": [], "Erlang A": ["mean_patience=2min"]}


def write_year(path: Path, peak: float) -> None:
    """Calls by day and few by night, with a handle time of its own in each half hour."""
    rng, start = np.random.default_rng(0), datetime.datetime(2025, 1, 1)
    hours = np.arange(HALF_HOURS) / 2
    calls = rng.poisson(peak * (0.02 + 0.98 * np.sin(np.pi * hours / 24) ** 4))
    handle = rng.uniform(180, 300, HALF_HOURS)
    rows = zip((start + datetime.timedelta(hours=x) for x in hours.tolist()), calls, handle, strict=True)
    path.write_text("Interval,Calls Offered,AHT (s)\n" + "".join(f"{time},{n},{x:.1f}\n" for time, n, x in rows))


def process_seconds(*arguments: str) -> float:
    command = [sys.executable, *arguments]
    return best_of(lambda: subprocess.run(command, check=True, capture_output=True))


def main() -> None:
    print(describe_machine("pandas", "xarray"))
    baseline = process_seconds("-c", "import jax")
    print(f"import jax: {readable(baseline)}")
    with tempfile.TemporaryDirectory() as folder:
        year, plan = Path(folder, "year.csv"), Path(folder, "plan.csv")
        for peak in PEAKS:
            write_year(year, peak)
            for name, patience in PATIENCE.items():
                time = process_seconds("-m", "qjax", "staff", str(year), "target_wait=20s", *patience, f"--out={plan}")
                rows = np.genfromtxt(plan, delimiter=",", names=True, dtype=None, encoding="utf-8")
                assert len(rows) == HALF_HOURS and (rows["status"] == "OK").all()
                print(f"{name}, up to {rows['servers'].max():>7,} servers: {readable(time):>7}, {time / baseline:.1f}×")


if __name__ == "__main__":
    main()
