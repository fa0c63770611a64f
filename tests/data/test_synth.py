import json
import re

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr import UserError
from fedocr.data import augment
from fedocr.data.labels import read_labels
from fedocr.data.synth import render, texts
from fedocr.data.synth.fonts import find_fonts
from fedocr.data.synth.source import WARM_START_STYLES


def test_labels_boxes_and_masks_agree_with_the_ink(cli, tmp_path):
    flags = ["--alphabet", "0Ag.é", "--spaces", "--length", "2-6", "--spacing", 1, "--height", 48]
    cli("data", "synth", "--out", tmp_path, "--count", 30, "--coco", "--masks", *flags)
    samples, coco = (
        read_labels(tmp_path / "labels.csv"),
        json.loads((tmp_path / "coco.json").read_text()),
    )
    assert [s.text for s in read_labels(tmp_path / "coco.json")] == [s.text for s in samples]
    assert set("".join(s.text for s in samples)) == set("0Ag.é ")
    for number, sample in enumerate(samples):
        ink = cv2.imread(sample.path, 0) < 100
        mask = cv2.imread(sample.path.replace("images", "masks"), 0)
        assert (mask[ink] > 0).mean() > 0.9
        boxes = [a["bbox"] for a in coco["annotations"] if a["image_id"] == number]
        for place, (x, y, width, height) in enumerate(boxes, 1):
            assert (mask[y : y + height, x : x + width] == place).sum() == (mask == place).sum()


def test_texts_come_from_a_pattern_or_a_word_list(cli, tmp_path):
    cli("data", "synth", "--out", tmp_path / "a", "--count", 40, "--pattern", r"\d+\.\d\d")
    amounts = [sample.text for sample in read_labels(tmp_path / "a")]
    assert all(re.fullmatch(r"\d+\.\d\d", text) for text in amounts)
    assert len(set(map(len, amounts))) > 2
    (tmp_path / "words").write_text("007\n=1+1\n")
    cli("data", "synth", "--out", tmp_path / "b", "--count", 20, "--words", tmp_path / "words")
    assert {sample.text for sample in read_labels(tmp_path / "b")} == {"007", "=1+1"}


def test_a_font_is_never_used_for_a_glyph_that_it_lacks(monkeypatch):
    fonts, used, original = find_fonts("aЖ"), [], render.font_glyph
    assert any("Ж" not in font.characters for font in fonts)
    monkeypatch.setattr(render, "font_glyph", lambda *a: used.append(a) or original(*a))
    for seed in range(60):
        render.Renderer(fonts, 32).render("aЖ", render.Style(), np.random.default_rng(seed))
    assert all(char in font.characters for font, char, _ in used)
    assert len({font.family for font, _, _ in used}) > 8


def test_a_character_that_no_font_has_is_an_error():
    with pytest.raises(UserError, match="--fonts"):
        find_fonts("0\U000e0fff")


@given(st.integers(0, 10**6), st.sampled_from(WARM_START_STYLES), st.integers(16, 64))
def test_every_style_gives_a_line_with_ink(seed, style, height):
    rng = np.random.default_rng(seed)
    text = texts.random_strings("0123456789 -", 1, 9)(rng)
    assert text == " ".join(text.split())
    image = render.Renderer(find_fonts("0"), height).render(text + "8", style, rng).image
    assert len(image) == height and np.ptp(image) > 5


@pytest.mark.parametrize("name", augment.STEPS)
def test_each_augmentation_can_be_switched_alone(name):
    image, off = (
        np.random.default_rng(0).random((48, 60), np.float32),
        dict.fromkeys(augment.STEPS, 0),
    )
    assert np.array_equal(augment.augment(image, np.random.default_rng(1), off), image)
    changed = [augment.augment(image, np.random.default_rng(s), off | {name: 1}) for s in range(4)]
    assert all(c.shape == image.shape and c.dtype == np.float32 for c in changed)
    assert not all(np.array_equal(c, image) for c in changed)


@pytest.mark.parametrize("name", ["warp", "tia", "elastic", "height_crop"])
def test_geometry_leaves_the_ink_near_its_place(name):
    image = np.zeros((32, 96), np.float32)
    image[10:22, 60:72] = 1
    for seed in range(20):
        rows, columns = np.nonzero(augment.STEPS[name][0](image, np.random.default_rng(seed)) > 0.5)
        assert abs(rows.mean() - 16) < 6 and abs(columns.mean() - 66) < 8
