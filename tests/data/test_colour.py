"""Ink that only its colour sets apart."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from fedocr.core.boxes import load_line
from fedocr.core.images import load_image
from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec

BLACK, WHITE, RED, GREEN, GREY = (0, 0, 0), (255, 255, 255), (0, 0, 255), (0, 130, 0), (76, 76, 76)
INK = np.zeros((32, 160), bool)
INK[7:25, np.arange(160) % 16 // 4 == 2] = True


def painted(*parts):
    """Each part is where it begins, its paper and its ink."""
    picture = np.zeros((*INK.shape, 3), np.uint8)
    for start, paper, ink in parts:
        picture[:, start:] = np.where(INK[:, start:, None], ink, paper)
    return picture


@pytest.mark.parametrize(
    ("parts", "sign"),
    [
        ([(0, GREEN, RED)], 1),
        ([(0, GREY, RED)], 1),
        ([(0, (226, 226, 226), (0, 255, 255))], -1),
        ([(0, GREY, GREEN), (112, GREY, RED)], 1),
        ([(0, GREEN, WHITE), (112, GREEN, RED)], 1),
        ([(0, BLACK, WHITE), (112, GREEN, RED)], 1),
        ([(0, WHITE, BLACK), (112, GREEN, RED)], -1),
    ],
)
def test_ink_as_bright_as_its_paper_shows_like_the_other_ink(parts, sign):
    picture = painted(*parts)
    assert np.ptp(load_image(picture)[:, 112:]) <= 1
    grey = load_image(picture, "contrast").astype(int)
    for cell in range(0, 160, 16):
        shades, ink = grey[:, cell : cell + 16], INK[:, cell : cell + 16]
        assert (sign * (shades[ink] - np.median(shades[~ink]))).min() > 70
        assert np.ptp(shades[~ink]) < 5


@pytest.mark.parametrize("parts", [[(0, WHITE, RED)], [(0, BLACK, WHITE), (112, RED, WHITE)]])
def test_ink_that_shows_already_stays_as_it_is(parts):
    assert np.array_equal(load_image(painted(*parts), "contrast"), load_image(painted(*parts)))


@given(arrays(np.uint8, array_shapes(min_dims=2, max_dims=2, max_side=40)), st.sampled_from([3, 4]))
def test_a_grey_picture_is_the_same_either_way(grey, channels):
    picture = np.dstack([grey] * channels)
    assert np.array_equal(load_image(picture, "contrast"), load_image(picture))


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([3, 4]))
def test_any_size_is_kept(height, width, channels):
    picture = np.random.default_rng(height).integers(0, 256, (height, width, channels), np.uint8)
    assert load_image(picture, "contrast").shape == (height, width)


def test_a_boxed_line_is_judged_by_its_own_paper():
    line = painted((0, GREEN, RED))
    frame = cv2.copyMakeBorder(line, 100, 100, 20, 20, cv2.BORDER_CONSTANT, value=WHITE)
    sample = Sample("", "", fetch=frame.copy, box=(20, 100, 180, 100, 180, 132, 20, 132))
    assert np.array_equal(load_line(sample, "contrast"), load_image(line, "contrast"))


def test_luma_stays_out_of_manifests_and_fingerprints():
    spec = ModelSpec("crnn", "01", 1, 2, 32, 64, True, "ctc", 16, {"stem": [1]})
    assert "grey" not in spec.to_json()
    assert str(spec) == (
        "ModelSpec(model='crnn', alphabet='01', min_length=1, max_length=2, height=32, width=64, "
        "stretch=True, coding='ctc', steps=16, options={'stem': [1]})"
    )
    assert str(replace(spec, grey="contrast")) != str(spec)
