"""Careless crops, their targets, and half-rolled wheels."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr.core.spec import ModelSpec
from fedocr.data import crops
from fedocr.data.synth.fonts import find_fonts
from fedocr.data.synth.render import Renderer, Style
from fedocr.data.synth.source import DIGITS, GeneratedLines
from fedocr.runtime.closer import closer_views
from fedocr.training.careless import ANY, CarelessCrops

SLOTS = ModelSpec("any", DIGITS, 5, 5, 32, 104, True, "slots", 5)
CTC = ModelSpec("any", DIGITS, 1, 6, 32, 104, False, "ctc", 26)


def bars():
    """Five dark characters of 12 columns, 20 apart."""
    line = np.full((32, 104), 220, np.uint8)
    for left in range(6, 100, 20):
        line[8:24, left : left + 12] = 20
    return line


def widths(line):
    count, _, stats, _ = cv2.connectedComponentsWithStats((line < 120).astype(np.uint8))
    return stats[1:count, cv2.CC_STAT_WIDTH].tolist()


@pytest.mark.parametrize("seed", range(10))
def test_faults_do_what_their_labels_say(seed):
    rng, line = np.random.default_rng(seed), bars()
    spliced, length = crops.miscounted(line, 5, rng)
    assert length != 5 and widths(spliced) == [12] * length
    assert sorted(widths(crops.with_point(line, 5, 2, rng)))[1:] == [12] * 5
    marked = crops.with_mark(line, 5, False, DIGITS, rng)
    assert np.array_equal(marked[:, :78], line[:, :78]) and (marked[8:24, 86:98] > 60).any()
    cut = crops.cutting(crops.Crop(), line, 5, True, rng)
    assert 6 + 3 < -cut.left < 26 + 3
    loose = crops.loose_crop(line.shape, rng)
    assert min(loose.left, loose.right) >= 0
    assert min(loose.top, loose.bottom) >= abs(np.sin(loose.tilt)) * 52


def test_a_closer_view_takes_a_margin_off_again():
    loose = cv2.resize(np.pad(bars(), ((11, 11), (12, 12)), mode="edge"), (104, 32))
    closer, *levelled = closer_views(loose, SLOTS)
    assert (
        np.mean((closer < 120) != (bars() < 120)) < 0.05 < np.mean((loose < 120) != (bars() < 120))
    )
    assert len(levelled) == 2


def test_a_line_has_its_whole_label_or_only_pads():
    careless = CarelessCrops(SLOTS, 1.0, np.random.default_rng(0))
    targets = [careless(bars(), "01234")[1].tolist() for _ in range(400)]
    doubted = [target for target in targets if target != [1, 2, 3, 4, 5]]
    assert 40 < len(doubted) < 110
    assert all(0 in target and set(target) <= {0, ANY} for target in doubted)
    assert careless(bars(), "012345")[1][2] == 0


@given(st.integers(0, 999), st.integers(3, 104), st.text(DIGITS, max_size=8), st.booleans())
def test_any_line_comes_out_in_the_models_shape(seed, width, text, is_blank):
    rng = np.random.default_rng(seed)
    for spec, columns in ((SLOTS, 104), (CTC, width)):
        line = rng.integers(0, 1 if is_blank else 256, (32, columns), np.uint8)
        for _ in range(10):
            seen, target = CarelessCrops(spec, 4.0, rng)(line, text)
            assert seen.dtype == np.uint8 and target.shape == (spec.steps,)
            assert len(seen) == 32 and (104 if spec.stretch else 1) <= seen.shape[1] <= 104


def test_the_generator_gives_wrong_lengths_only_if_asked():
    source, rng = GeneratedLines(SLOTS), np.random.default_rng(0)
    assert {len(source.faulty(0).draw(rng)[1]) for _ in range(50)} == {5}
    assert {len(source.faulty(10).draw(rng)[1]) for _ in range(80)} == {3, 4, 5, 6, 7}


def test_a_rolled_wheel_shows_a_second_digit_and_more_of_its_own():
    renderer, style = Renderer(find_fonts(DIGITS), 64), Style(size=(0.5, 0.5), rolled=1.0)
    shares = []
    for seed in range(20):
        line = renderer.render("5", style, np.random.default_rng(seed), with_mask=True)
        own, inked = np.flatnonzero(line.mask.any(1)), np.flatnonzero((line.image < 128).any(1))
        shares.append(np.sum((inked < own[0] - 2) | (inked > own[-1] + 2)) / len(own))
    assert 0.3 < np.median(shares) < max(shares) < 1.15
