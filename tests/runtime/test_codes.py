import itertools
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr.models.codebook import Votes, distinct, grown
from fedocr.runtime.codes import Codebook, packed, to_weights
from fedocr.runtime.search import Constraint, stepwise_beam_search

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.integers(1, 50), st.sampled_from([32, 64, 96, 512]))
def test_popcount_gives_the_hamming_distances(seed, classes, length):
    rng = np.random.default_rng(seed)
    bits, projection = rng.random((classes, length)) < 0.5, rng.standard_normal(length)
    codebook = Codebook(packed(to_weights(bits), classes))
    assert (codebook.signs(slice(None)) == 2 * bits - 1).all()
    distances = (bits != (projection > 0)).sum(1)
    assert (codebook.distances(projection) == distances).all()
    assert codebook.probabilities(projection).argmax() == distances.argmin()


@given(seeds, st.integers(1, 60))
def test_no_two_classes_share_a_code_and_few_bits_give_way(seed, classes):
    rng = np.random.default_rng(seed)
    scores = rng.standard_normal((3, 32))[rng.integers(3, size=classes)]
    bits = distinct(scores)
    assert len(np.unique(bits, axis=0)) == classes
    assert (bits != (scores > 0)).sum(1).max() <= 2


def test_votes_give_each_class_its_features_code_and_an_unseen_class_its_weights():
    rng = np.random.default_rng(0)
    centres, labels = rng.standard_normal((20, 48)), np.repeat(np.arange(19), 100)
    centres -= centres.mean(0)
    votes = Votes.begin(np.zeros(48), 20, 128)
    votes.count(centres[labels] + rng.normal(0, 0.5, (len(labels), 48)), labels)
    misleading = np.vstack([-centres[:19], centres[19:]])
    agreement = (votes.codes(misleading) == (centres @ votes.projection > 0)).mean(1)
    assert agreement.min() > 0.9


def test_a_grown_codebook_keeps_the_old_codes():
    old = to_weights(np.random.default_rng(0).random((5, 32)) < 0.5)
    codes = packed(grown(old, 5, 9), 9)
    assert (codes[:5] == packed(old, 5)).all() and len(np.unique(codes, axis=0)) == 9


@pytest.mark.parametrize("pattern", ["[ab]*", "a[ab]?b", "b"])
@given(seeds)
def test_a_wide_stepwise_beam_finds_the_likeliest_allowed_text(pattern, seed):
    def row(classes):
        return np.random.default_rng([seed, len(classes), *classes]).dirichlet(np.ones(3))

    def chance(classes):
        return np.prod([row(classes[:at])[c] for at, c in enumerate((*classes, 0)[:3])])

    constraint = Constraint.from_pattern(pattern)
    texts = [text for n in range(4) for text in itertools.product((1, 2), repeat=n)]
    allowed = [t for t in texts if re.fullmatch(pattern, "".join(" ab"[c] for c in t))]
    assert stepwise_beam_search(row, 3, "ab", 8, constraint) == max(allowed, key=chance)


def test_of_two_close_codes_the_one_with_the_surer_bits_wins():
    bits = np.ones((3, 64), bool)
    bits[1, :3], bits[2, :32] = False, False
    projection = np.array([0.1, 0.1, -2.0] + [1.0] * 61, np.float32)
    codebook = Codebook(packed(to_weights(bits), 3))
    by_distance, settled = codebook.probabilities(projection), codebook.settled(projection)
    assert (by_distance.argmax(), settled.argmax()) == (0, 1)
    assert settled[2] == pytest.approx(by_distance[2]) and settled.sum() == pytest.approx(1)
