import numpy as np
import pytest

from qjax.analysis.deepening import deepened, doubled, joined
from qjax.rules.table import TooManyStates

NEEDED = np.array([[1, 30, 4, 9, 4], [2, 2, 17, 2, 2]])


def attempt(truncation, lanes):
    if truncation[0] > 16:
        raise TooManyStates("too deep")
    depths = np.array(truncation)[:, None]
    return depths + 0 * lanes, doubled(truncation, depths < NEEDED[:, lanes])


@pytest.mark.parametrize("at_once", [None, lambda _: 2, lambda _: 0])
def test_each_lane_has_its_own_depths_in_its_own_place(at_once):
    groups = list(deepened(attempt, (2, 2), np.arange(5), at_once))
    assert joined(groups).tolist() == [[2, 16, 4, 16, 4], [2, 2, 32, 2, 2]]
    assert [group.lanes.tolist() for group in groups if group.refusal] == [[1]]


def test_a_first_refusal_is_raised():
    with pytest.raises(TooManyStates, match="too deep"):
        joined(deepened(attempt, (32, 2), np.arange(5)))
