"""A state diagram holds a chain's moves, and its arrows can be followed."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import qjax
from qjax.models import BatchVacation, DeterministicBalking, RetrialVacation, SlottedRetrial
from qjax.plot.arcs import RADIUS
from qjax.plot.state_diagram import StateDiagram

RETRIAL = RetrialVacation(1, 2, 0.5, 3, 0.8, 0.2, 0.4, 0.8)


class Gated(qjax.Chain):
    """Pairs arrive until the gate opens at level 6, and then leave singly."""

    arrival_rate: qjax.Rate
    skew: qjax.Rate = 0
    phases = ("$shut$", "open", "never")

    def transitions(self, n, phase):
        if phase == "$shut$":
            yield n + 2, "open" if n >= 4 else phase, self.arrival_rate - self.skew
            yield n, "never", 0
        elif n > 0:
            yield n - 1, phase, n, "served"
            yield n - 1, phase, 0.5, "served"
        else:
            yield 0, "$shut$", 7


class Stages(qjax.Chain):
    rate: qjax.Rate
    phases = tuple(range(11))

    def transitions(self, n, phase):
        yield n, (phase + 1) % 11, self.rate


def drawn(chain, levels):
    return qjax.plot.diagram(chain, levels, ax=Figure(figsize=(10, 7)).subplots())


def test_the_moves_are_those_out_of_reachable_states():
    graph = StateDiagram.of(Gated(arrival_rate=3), 3)
    assert graph.phases == ["$shut$", "open"]
    assert {arrow[:3]: rate for arrow, rate in graph.rates.items()} == {
        ((0, "$shut$"), (2, "$shut$"), ""): 3,
        ((2, "$shut$"), (3, "$shut$"), ""): 3,  # to level 4, which lies past the picture
        ((3, "open"), (2, "open"), "served"): 3.5,
        ((2, "open"), (1, "open"), "served"): 2.5,
        ((1, "open"), (0, "open"), "served"): 1.5,
        ((0, "open"), (0, "$shut$"), ""): 7,
    }


def test_each_arrow_joins_its_states_and_carries_its_rate():
    ax = drawn(Gated(arrival_rate=3), 3)
    at = {(text.get_position()): text.get_text() for text in ax.texts[len(ax.lines) :]}

    def state(point):
        nearest = min(at, key=lambda centre: np.hypot(*(point - centre)))
        return at[nearest], ax.get_yticklabels()[round(-nearest[1])].get_text()

    ends = [(state(line.get_xydata()[0]), state(line.get_xydata()[-1])) for line in ax.lines]
    arrows = dict(zip(ends, (text.get_text() for text in ax.texts), strict=False))
    assert arrows[("0", "open"), ("0", r"\$shut\$")] == "7"
    assert arrows[("…", "open"), ("2", "open")] == "3.5"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["served"]
    ax.figure.savefig(io.BytesIO(), format="svg")


def test_no_arrow_runs_through_a_state():
    ax = drawn(RETRIAL, 3)
    points = np.concatenate([line.get_xydata() for line in ax.lines])
    centres = np.array([patch.center for patch in ax.patches if hasattr(patch, "center")])
    assert len(centres) == 15
    assert np.linalg.norm(points[:, None] - centres, axis=-1).min() >= RADIUS


def test_probabilities_are_not_passed_off_as_rates():
    batches = drawn(BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, batch=qjax.Geometric(4)), 2)
    assert {"0.75", "p = 0.75"} <= {text.get_text() for text in batches.texts}
    slots = drawn(SlottedRetrial(0.3, 0.7, 0.4, qjax.Deterministic(2)), 2)
    assert "probabilities" in slots.get_xlabel()
    assert [text.get_text() for text in slots.get_legend().get_texts()] == ["served"]


@pytest.mark.parametrize(
    ("chain", "levels", "message"),
    [
        (RETRIAL, 0, "levels must be a whole number from 1 to 12"),
        (RETRIAL.replace(arrival_rate=[1, 2]), 3, "arrival_rate is an array"),
        (DeterministicBalking(1, 1, 0.8, 5), 3, "no transitions"),
        (Stages(rate=1), 3, "11 phases"),
        (Gated(arrival_rate=1, skew=2), 3, "at rate -1 is impossible"),
    ],
)
def test_what_cannot_be_drawn_is_refused(chain, levels, message):
    with pytest.raises(ValueError, match=message):
        drawn(chain, levels)
