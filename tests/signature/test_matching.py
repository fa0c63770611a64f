import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr import UserError
from fedocr.models.signature import PIVOT, PULL, PUSH, multi_similarity_loss
from fedocr.tasks.signature.device import matching
from fedocr.tasks.signature.device.matching import Signatures, claims, histograms, score
from fedocr.tasks.signature.device.scans import ink_of
from fedocr.tasks.signature.device.strokes import signatures

distances = st.lists(st.floats(0, 2), min_size=1, max_size=30)


def at_angles(**degrees):
    angles = np.radians([angle for own in degrees.values() for angle in own])
    writers = [writer for writer, own in degrees.items() for _ in own]
    return Signatures(writers, np.stack([np.cos(angles), np.sin(angles)], 1))


def as_claims(true, false):
    return np.array([*true, *false]), np.arange(len(true) + len(false)) < len(true)


def test_the_scores_of_a_case_worked_by_hand():
    enrolled = at_angles(ann=[0, 20], bob=[90])
    # Right and accepted twice; right but too far; taken for bob; a stranger taken for ann.
    queries = at_angles(ann=[25, 320, 85], bob=[95], eve=[5])
    scores = score(*claims(enrolled, queries), threshold=1 - np.cos(np.radians(10)))
    assert scores["accuracy"] == 3 / 4
    assert scores["f1"] == 2 * 2 / (4 + 4)
    assert (scores["false_accept_rate"], scores["false_reject_rate"]) == (2 / 6, 2 / 4)
    assert scores["eer"] == pytest.approx(1 / 3)


@given(distances, distances)
def test_the_equal_error_rate_lies_between_the_two_rates(true, false):
    rate = matching.equal_error_rate(*as_claims(true, false))
    for threshold in [*true, *false]:
        errors = np.mean(np.array(true) > threshold), np.mean(np.array(false) <= threshold)
        assert min(errors) - 1e-9 <= rate <= max(errors) + 1e-9


@given(distances, distances)
def test_the_threshold_parts_claims_that_can_be_parted(true, false):
    true, false = np.array(true) / 4, 0.6 + np.array(false) / 2
    threshold = matching.calibrated_threshold(histograms(*as_claims(true, false)))
    assert true.max() <= threshold < false.min()


def test_the_loss_is_the_papers_formula_on_the_mined_pairs():
    batch = at_angles(a=[0, 60], b=[-30, 180])
    loss = multi_similarity_loss(np.float32(batch.vectors), np.array([0, 0, 1, 1])).numpy()
    # For the first anchor, the opposite vector is too far to be mined.
    pull = np.log1p(np.exp(PULL * (PIVOT - np.cos(np.radians(60))))) / PULL
    push = np.log1p(np.exp(PUSH * (np.cos(np.radians(30)) - PIVOT))) / PUSH
    assert loss[0] == pytest.approx(pull + push, rel=1e-4)


def test_the_ink_is_the_same_on_any_paper_and_at_any_place():
    ((scan, _),) = signatures(1, range(1), 0)
    ink = ink_of(scan)
    clean = 255 - np.pad(ink, 20)
    speckled = np.pad(clean, [(150, 10), (30, 200)], constant_values=255)
    speckled[5:7, 5:7] = 0
    for variant in (255 - clean, clean // 4 + 60, speckled):
        assert np.abs(ink_of(variant).astype(int) - ink_of(clean)).mean() < 2


def test_grainy_blank_paper_has_no_writing():
    with pytest.raises(UserError, match="no writing"):
        ink_of(np.random.default_rng(0).normal(200, 6, (300, 700)).astype(np.uint8))
