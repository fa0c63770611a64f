from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr.runtime.calibration import BANDS, Calibration, Doubt, band_counts
from fedocr.runtime.metrics import score
from fedocr.runtime.reading import Reading
from fedocr.training.objective import summed

ROW = st.lists(st.integers(0, 2**40), min_size=len(BANDS) - 1, max_size=len(BANDS) - 1)


def boastful(count, seed):
    """Labels, and readings that are right only as often as their confidence cubed."""
    rng = np.random.default_rng(seed)
    confidence = rng.beta(3, 1, count)
    labels = ["1" if right else "2" for right in rng.random(count) < confidence**3]
    return labels, [Reading("1", value) for value in confidence.tolist()]


def test_the_counts_of_clients_add_up_to_those_of_all_lines():
    labels, readings = boastful(300, 0)
    parts = [band_counts(labels[i::3], readings[i::3]) for i in range(3)] + [band_counts([], [])]
    for name, row in band_counts(labels, readings).items():
        assert np.array_equal(summed(parts)[name], row)


def test_a_curve_mends_the_confidence_of_other_lines():
    curve = Calibration.fit(band_counts(*boastful(3000, 0)))
    labels, readings = boastful(3000, 1)
    mended = [Reading(reading.text, curve(reading.confidence)) for reading in readings]
    assert score(labels, mended)["calibration_error"] < 0.04
    assert score(labels, readings)["calibration_error"] > 0.2


def test_a_few_lines_leave_a_curve_near_its_prior():
    prior = Calibration.fit(band_counts(*boastful(3000, 0)))
    curve = Calibration.fit(band_counts(["1", "1"], [Reading("1", 0.85)] * 2), prior)
    assert prior(0.85) < curve(0.85) < prior(0.85) + 0.05


@given(ROW, ROW)
def test_any_counts_give_a_curve_that_keeps_the_order_and_raises_nothing(lines, right):
    curve = Calibration.fit({"band_lines": np.array(lines), "band_right": np.array(right)})
    raw = np.linspace(0, 1, 101).tolist()
    assert all(curve(low) < curve(high) <= high + 1e-6 for low, high in pairwise(raw))
    assert curve(0) == 0
    assert Doubt.from_fields(Doubt(True, curve).to_fields()) == Doubt(True, curve)


@pytest.mark.parametrize(
    "points", ["01", [], [0, 1, 0], [0, 1, 0, 2], [0, 0.5, 1, 0, 0.6, 0.5], [0, 1, 0, np.nan]]
)
def test_what_is_not_a_curve_is_refused(points):
    with pytest.raises(ValueError, match="calibration is not"):
        Doubt.from_fields({"calibration": points})
