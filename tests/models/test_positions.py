from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr import UserError
from fedocr.core.spec import Task
from fedocr.models import design_model, positions
from fedocr.models.positions import CountedPositions
from fedocr.runtime import spacing


def weights_for(log_odds, characters):
    layer = CountedPositions(characters, "positions")
    return layer(np.float32(log_odds)[None, None, :, None]).numpy()[0]


@given(st.lists(st.floats(-4, 4), min_size=3, max_size=8), st.integers(1, 3))
def test_the_running_sums_equal_a_sum_over_every_placement(log_odds, characters):
    columns, bound = len(log_odds), positions.MAX_LOG_ODDS
    odds, pitch = np.exp(bound * np.tanh(np.array(log_odds) / bound)), columns / characters
    wanted = np.zeros((characters, columns))
    for chosen in map(list, combinations(range(columns), characters)):
        gaps = np.diff([-0.5 - pitch / 2, *chosen, columns - 0.5 + pitch / 2])
        weight = odds[chosen].prod() * spacing._plausible(gaps, pitch).prod()
        wanted[range(characters), chosen] += weight
    np.testing.assert_allclose(weights_for(log_odds, characters), wanted / wanted[0].sum(), 0, 1e-4)


def test_the_weights_follow_unevenly_spaced_characters():
    places, log_odds = [2, 6, 11, 23, 27, 36], np.full(40, -20)
    log_odds[places] = 20
    assert weights_for(log_odds, 6).argmax(1).tolist() == places


@pytest.mark.parametrize("extreme", [-1e4, 1e4])
def test_a_long_line_of_extreme_odds_stays_in_range(extreme):
    np.testing.assert_allclose(weights_for(np.full(400, extreme), 100).sum(1), 1, atol=1e-3)


def test_labels_of_several_lengths_are_refused():
    with pytest.raises(UserError, match="4 to 6 characters"):
        design_model("geotrnet-counted", Task("01", 4, 6, 3))
