from itertools import groupby, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr import Reading, UserError
from fedocr.core.spec import ModelSpec
from fedocr.runtime.coding import coding_for
from fedocr.runtime.metrics import accuracy_by_acceptance, score

ALPHABET = " 0_é"


def coding(kind, steps):
    return coding_for(ModelSpec("any", ALPHABET, 1, steps, 32, 32, True, kind, steps))


@given(st.text(ALPHABET, max_size=6))
def test_slots_round_trip_with_spaces_at_any_place(text):
    slots = coding("slots", 6)
    assert slots.decode(np.eye(5)[slots.encode([text])[0]]) == (text, 1.0)


@given(st.lists(st.integers(0, 4), min_size=6, max_size=6))
def test_ctc_collapses_a_path_to_a_text_that_fits(path):
    ctc = coding("ctc", 6)
    text, confidence = ctc.decode(np.eye(5)[path])
    assert text == "".join(ALPHABET[best - 1] for best, _ in groupby(path) if best)
    assert confidence == 1 and ctc.objection(text) is None


@given(st.integers(0, 999), st.text(ALPHABET, max_size=2))
def test_ctc_likelihood_is_the_sum_over_paths(seed, text):
    ctc, rows = coding("ctc", 3), np.random.default_rng(seed).dirichlet([1] * 5, 3)
    paths = (p for p in product(range(5), repeat=3) if ctc.decode(np.eye(5)[list(p)])[0] == text)
    total = sum(rows[range(3), path].prod() for path in paths)
    assert np.exp(ctc.log_likelihood(rows[None], ctc.encode([text]))[0]) == pytest.approx(total)


def test_ctc_confidence_forgives_a_soft_edge_but_not_a_doubtful_character():
    def confidence(*rows):
        return coding("ctc", 3).decode(np.pad(rows, [(0, 0), (0, 2)]))[1]

    assert confidence([0.6, 0.4, 0], [0, 1, 0], [1, 0, 0]) == pytest.approx(1)
    assert confidence([0.6, 0, 0.4], [0, 1, 0], [1, 0, 0]) == pytest.approx(0.6)
    assert confidence([1, 0, 0], [0, 0.7, 0.3], [1, 0, 0]) == pytest.approx(0.7)


def test_a_label_that_does_not_fit_is_an_error():
    assert coding("ctc", 4).encode(["0_0_"]).all()
    with pytest.raises(UserError, match="needs 5 output steps"):
        coding("ctc", 4).encode(["000"])
    with pytest.raises(UserError, match="'x' is not in"):
        coding("slots", 4).encode(["x"])


def test_scores_by_hand():
    labels = ["1234", "11", "5"]
    readings = [Reading("134", 0.2), Reading("11", 0.9), Reading("6", 0.5)]
    scores = score(labels, readings)
    assert scores["line_accuracy"] == pytest.approx(1 / 3)
    assert scores["cer"] == pytest.approx(2 / 7)
    assert scores["map"] == pytest.approx((0.75 + 1 + 0) / 3)
    assert scores["mdp"] == pytest.approx(3 / 5)
    rows = accuracy_by_acceptance(labels, readings, [1 / 3, 2 / 3])
    assert [(row["threshold"], row["line_accuracy"]) for row in rows] == [(0.9, 1), (0.5, 0.5)]
