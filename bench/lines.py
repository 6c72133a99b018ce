"""The first p99 of the lower of two priority classes, against `import jax`, and at ten times the states.

python bench/lines.py
"""

import statistics
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from common import describe_machine, import_jax, in_new_process, peak_mib, readable, seconds, sized

import qjax
from qjax import Move
from qjax.rules.system.variables import States

ROUNDS = sized(3, 1)
ROOMS = {"unbounded": 0} | sized({"1,089 states": 32, "10,816 states": 103, "108,241 states": 328}, {})


class Triage(qjax.System):
    """Two servers. Urgent customers push routine ones off them, and routine ones who wait may give up."""

    urgent_rate: qjax.Rate = 0.4
    routine_rate: qjax.Rate = 0.7
    impatience_rate: qjax.Rate = 0.3
    room: int = 0  # for each class; 0 for no limit
    leavers: ClassVar[dict[str, str]] = {"served": "in_service", "lost": "waiting"}

    def variables(self) -> dict[str, object]:
        return dict.fromkeys(("urgent", "routine"), range(self.room + 1) if self.room else qjax.UNBOUNDED)

    def in_service(self, s: States) -> dict[str, np.ndarray]:
        urgent = np.minimum(s.urgent, 2)
        return {"urgent": urgent, "routine": np.minimum(s.routine, 2 - urgent)}

    def moves(self, s: States) -> Iterator[Move]:
        busy, room = self.in_service(s), self.room or np.inf
        yield Move(self.urgent_rate, s.urgent < room, urgent=s.urgent + 1)
        yield Move(self.routine_rate, s.routine < room, routine=s.routine + 1)
        yield Move(2.0 * busy["urgent"], name="served", urgent=s.urgent - 1)
        yield Move(1.0 * busy["routine"], name="served", routine=s.routine - 1)
        yield Move((s.routine - busy["routine"]) * self.impatience_rate, name="lost", routine=s.routine - 1)


def first_p99(room: int) -> tuple[float, float]:
    return seconds(lambda: Triage(room=room).sojourn(line="routine").quantile(0.99)), peak_mib()


def main() -> None:
    print(describe_machine())
    start = statistics.median(import_jax() for _ in range(ROUNDS))
    for name, room in ROOMS.items():
        time, memory = sorted(in_new_process(first_p99, room) for _ in range(ROUNDS))[ROUNDS // 2]
        print(f"{name}: {readable(time)}, {time / start:.2f} of `import jax`; peak {memory:.0f} MiB")


if __name__ == "__main__":
    main()
