import cv2
import numpy as np
import pytest

from fedocr.core.boxes import corners_of, cut_line, load_line, rectangle
from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec
from fedocr.data.check import summarize, survey
from fedocr.data.lines import Lines, usual_aspect

PAGE = np.random.default_rng(0).integers(256, size=(200, 300), dtype=np.uint8)


def upright(x, y, width, height):
    return tuple((rectangle(width, height) + (x, y)).ravel().tolist())


def test_an_upright_box_gives_exactly_its_pixels():
    assert (cut_line(PAGE, corners_of(upright(10, 20, 90, 30))) == PAGE[20:50, 10:100]).all()


def test_a_line_that_runs_down_the_page_comes_out_level():
    corners = corners_of([50, 10, 50, 100, 20, 100, 20, 10])
    assert (cut_line(PAGE, corners) == np.rot90(PAGE[10:100, 20:50])).all()


def test_a_page_is_decoded_once_for_all_of_its_lines():
    fetched = []

    def fetch():
        fetched.append(1)
        return cv2.imencode(".png", PAGE)[1].tobytes()

    samples = [
        Sample("page", str(row), fetch=fetch, box=upright(0, 40 * row, 128, 32)) for row in range(4)
    ]
    lines = Lines.load(samples, ModelSpec("crnn", "0123", 1, 1, 32, 128, True, "ctc", 32))
    assert len(fetched) == 1
    assert (lines.line(2) == PAGE[80:112, :128]).all()
    assert usual_aspect(samples) == 4
    described = summarize(survey(samples))["train"]
    assert described["height"]["max"] == 32 and not described["duplicates"]["count"]


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        (upright(400, 20, 90, 30), "outside the image, which is 300x200"),
        (upright(0, 0, 1e9, 1e9), "outside the image"),
        (upright(0.2, 0.3, 0.5, 0.1), "under 2 pixels"),
    ],
)
def test_a_box_in_other_units_is_refused(box, cause):
    with pytest.raises(UserError, match=f"labels.csv:3: a.png: the box .*{cause}"):
        load_line(Sample("a.png", "1", origin="labels.csv:3", fetch=lambda: PAGE, box=box))
