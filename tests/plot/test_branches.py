"""The figure of equilibria."""

import numpy as np
import pytest
from equilibria.choosers import JOINING, Classes, Resting, resting_rates
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qjax


def resting(**design):
    queue, constants = Resting(2, 1.5, 4), {"reward": 6}
    return qjax.equilibrium(lambda q, s: q.reward - s.mean_sojourn, queue, JOINING, constants=constants, **design)


def drawn(results, *arguments, **options):
    ax = qjax.plot.equilibria(results, *arguments, ax=Figure().subplots(), **options)
    return ax, sorted((line.get_linestyle(), line.get_xydata().tolist()) for line in ax.lines)


def test_each_branch_is_one_line_and_the_unstable_one_is_dashed():
    ax, lines = drawn(resting(grid={"reward": [6, 2, 5, 3, 4]}))
    rewards = np.array([4, 5, 6])
    lower, upper = np.divide(resting_rates(1.5, 4, rewards), 2)
    assert [dashes for dashes, _ in lines] == ["-", "-", "--"]
    for (_, line), expected in zip(lines, [(range(2, 7), [0] * 5), (rewards, upper), (rewards, lower)], strict=True):
        assert_allclose(np.transpose(line), expected)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["stable", "unstable"]


def test_two_parameters_have_a_line_each_unless_one_is_named():
    over = dict.fromkeys("ab", (0, 1))
    results = qjax.equilibrium(lambda q, s: [q.c - q.a, q.c / 2 - q.b], Classes(), over, grid={"c": [0.2, 0.6]})
    assert len(drawn(results)[1]) == 2
    ((_, line),) = drawn(results, "b")[1]
    assert_allclose(line, [[0.2, 0.1], [0.6, 0.3]])


def test_the_axis_must_be_plain():
    two = {"reward": [5, 6], "service_rate": [1.5, 2]}
    with pytest.raises(ValueError, match="one axis"):
        drawn(resting(grid=two))
    with pytest.raises(ValueError, match="x="):
        drawn(resting(points=two))
    assert drawn(resting(points=two), x="reward")[0].get_xlabel() == "reward"
    with pytest.raises(TypeError, match=r"qjax\.equilibrium"):
        drawn(qjax.sweep(Resting(2, 1.5), {"join_prob": [0.1]}))
