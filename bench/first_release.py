"""The first release's sweep of RetrialVacation. It is taken from git, and runs in a process of its own."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

COMMIT = "d2cc2e3"
REPORTED = 100  # mean sizes, to compare with ours


@contextlib.contextmanager
def earlier(commit: str, script: str, count: int) -> Iterator[Callable[[], np.ndarray]]:
    """A function that prompts a script, which runs on the qjax of a commit, and gives the numbers that it prints."""
    root = Path(__file__).parent.parent
    archive = subprocess.run(["git", "archive", commit, "qjax"], cwd=root, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        command, settings = [sys.executable, script, str(count)], os.environ | {"PYTHONPATH": folder}
        with subprocess.Popen(command, env=settings, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:

            def sweep() -> np.ndarray:
                print(file=child.stdin, flush=True)
                return np.array(child.stdout.readline().split(), float)

            yield sweep


def retrial_sweep(count: int) -> contextlib.AbstractContextManager[Callable[[], np.ndarray]]:
    """A function that has it sweep so many points."""
    return earlier(COMMIT, __file__, count)


def main(count: int) -> None:
    import problems

    import qjax

    assert Path(qjax.__file__).is_relative_to(os.environ["PYTHONPATH"])
    points = problems.retrial_points(count)
    queue = qjax.models.RetrialVacation(*problems.first_rows(points, 1)[0])
    for _ in sys.stdin:
        means = qjax.sweep(queue, points=points, measures=["mean_in_system"], progress=False).mean_in_system.values
        print(*means[:REPORTED].tolist(), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
