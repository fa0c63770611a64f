import math

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from fedocr.core.boxes import rectangle
from fedocr.core.frames import Frame, close_view, load_frame, square_view, to_frame, to_view
from fedocr.core.sample import Sample
from fedocr.data.frames import are_frames, load_frames, load_test_frames, without_unboxed_frames
from fedocr.runtime.box_coding import FIXED_POINT, REACH, cell_middles, decode_box, encode_box
from fedocr.runtime.frame_reading import voted
from fedocr.runtime.locating import FAINT, Finder
from fedocr.runtime.reading import Reading

CELLS = 144


def answer(corners):
    """What a perfect locator gives."""
    present, *numbers = encode_box(corners) / FIXED_POINT
    outputs = np.tile(np.float32([-4, *numbers]), (CELLS, 1))
    outputs[:, 1:3] -= cell_middles(CELLS) / REACH
    outputs[np.square(outputs[:, 1:3]).sum(1).argmin(), 0] += 8 * present
    return outputs


@given(st.floats(-math.pi, math.pi), st.floats(0.1, 0.8), st.integers(0, 1000))
def test_corners_survive_their_coding_at_any_tilt(angle, width, seed):
    corners = to_frame(rectangle(1, 1), square_view((0.4, 0.6), width, angle, 0.25))
    corners += np.random.default_rng(seed).uniform(-0.02, 0.02, (4, 2)) * width
    found = decode_box(answer(corners))
    assert np.allclose(found.corners, corners, atol=0.002) and found.score > 0.99


def test_two_equal_places_share_the_score():
    left, right = (answer(rectangle(0.2, 0.05) + (x, 0.5)) for x in (0.1, 0.7))
    assert decode_box(np.where(left[:, :1] > 0, left, right)).score == pytest.approx(0.5, abs=0.01)
    assert decode_box(answer(None)).score < FAINT
    assert decode_box(np.full_like(left, np.nan)).score == 0


def bar(corners, shape):
    image = np.zeros(shape, np.uint8)
    return cv2.fillConvexPoly(image, np.rint(corners - 0.5).astype(np.int32), 255)


def test_a_view_shows_a_place_where_its_map_says():
    corners = to_frame(rectangle(1, 1), square_view((900, 300), 400, 2.0, 0.3))
    view = close_view(corners)
    rows, columns = np.nonzero(Frame(bar(corners, (1001, 1503))).show(view, 96) > 200)
    seen = [[columns.min(), rows.min()], [columns.max() + 1, rows.max() + 1]]
    assert np.allclose(seen, 96 * to_view(corners, view)[[0, 2]], atol=1.1)


def finds_bright_bars(views):
    """In place of a network. Like one, it misses what is only a few pixels long."""
    outputs = []
    for view in views[..., 0]:
        x, y, width, height = cv2.boundingRect((view > max(view.max() / 2, 1)).astype(np.uint8))
        corners = (rectangle(width, height) + (x, y)) / len(view)
        outputs.append(answer(corners if max(width, height) >= 9 else None))
    return np.stack(outputs)


def test_the_search_zooms_in_on_a_small_line():
    corners = rectangle(60, 16) + (1400, 820)
    frames = [Frame(bar(corners, (1080, 1920))), Frame(np.zeros((1, 700), np.uint8))]
    small, empty = Finder(finds_bright_bars, 96).find(frames)
    assert np.allclose(small.corners, corners, atol=2) and small.score > 0.9
    assert empty.score < FAINT


def test_a_photograph_is_decoded_small_and_upright(tmp_path):
    stored, exif = bar(rectangle(800, 400), (3000, 4000)), Image.Exif()
    exif[0x0112] = 6  # To be turned clockwise.
    Image.fromarray(stored).save(path := tmp_path / "photo.jpg", exif=exif)
    frame, size = load_frame(path)
    assert (frame.width, frame.height, *size) == (1500, 2000, 3000, 4000)
    sample = Sample(str(path), "1", box=(2600, 0, 3000, 0, 3000, 800, 2600, 800))
    kept = load_frames([sample], skip_bad=False)
    assert kept.line(0).shape == (1000, 750) and kept.line(0)[:198, 652:].min() > 200
    assert kept.box(0) == (650, 0, 750, 0, 750, 200, 650, 200)
    assert load_test_frames([sample], skip_bad=False).box(0) is None


def test_only_images_with_one_box_are_frames(capsys):
    first, second = (tuple((rectangle(80, 20) + y).ravel()) for y in (0, 30))
    assert are_frames([Sample("a", "1", box=first), Sample("b", "2")])
    assert not are_frames([Sample("a", "1"), Sample("b", "2")])
    assert not are_frames([Sample("a", "1", box=first), Sample("a", "2", box=second)])
    assert "several boxes" in capsys.readouterr().err


def test_without_a_locator_an_unboxed_frame_is_not_taken_for_a_line():
    frame, line = np.zeros((240, 320), np.uint8), np.zeros((30, 110), np.uint8)
    boxed = Sample("a", "1", fetch=frame.copy, box=tuple(rectangle(80, 20).ravel()))
    samples = [boxed, Sample("b", "2", fetch=frame.copy), Sample("c", "3", fetch=line.copy)]
    assert [sample.text for sample in without_unboxed_frames(samples)] == ["1", "3"]


def test_cuts_that_disagree_lower_the_confidence():
    readings = [Reading("12", 0.8), Reading("17", 0.5), Reading("17", 0.7), Reading("", 0.0)]
    assert voted(readings) == Reading("17", pytest.approx(0.3))
