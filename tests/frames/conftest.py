import cv2
import numpy as np
import pytest

import fedocr
from fedocr.core.boxes import rectangle
from fedocr.core.frames import square_view, to_frame
from fedocr.core.images import load_image
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels, write_labels


def framed(sample, path, rng):
    """The line, tilted, on a dark wall."""
    line = load_image(sample)
    rows, columns = line.shape
    view = square_view(rng.uniform(90, 150, 2), columns, rng.uniform(-0.5, 0.5), rows / columns)
    corners = to_frame(rectangle(1, 1), view)
    frame = cv2.resize(rng.integers(120, size=(6, 8), dtype=np.uint8), (320, 240))
    matrix = cv2.getPerspectiveTransform(rectangle(columns, rows), corners)
    cv2.warpPerspective(line, matrix, (320, 240), frame, borderMode=cv2.BORDER_TRANSPARENT)
    cv2.imwrite(str(path), frame)
    return Sample(str(path), sample.text, box=tuple(corners.ravel().tolist()))


@pytest.fixture(scope="session")
def frames(digit_lines, tmp_path_factory):
    """A folder with train.csv, in which every third frame has a box, and test.csv."""
    folder, rng = tmp_path_factory.mktemp("frames"), np.random.default_rng(0)
    for part, count, every in (("train", 90, 3), ("test", 30, 1)):
        lines = read_labels(digit_lines / f"{part}.csv")[:count]
        made = [framed(line, folder / f"{part}{i}.jpg", rng) for i, line in enumerate(lines)]
        kept = [Sample(s.path, s.text) if i % every else s for i, s in enumerate(made)]
        write_labels(folder / f"{part}.csv", kept)
    return folder


@pytest.fixture(scope="session")
def framed_run(trained, frames, tmp_path_factory):
    """The folder of a run that gave the trained recognizer a locator."""
    out = tmp_path_factory.mktemp("framed")
    fedocr.simulate(
        data=frames / "train.csv",
        test=frames / "test.csv",
        init=trained / "model.fedocr",
        locator_warm_start_steps=250,
        clients=2,
        rounds=12,
        local_steps=25,
        learning_rate=0.003,
        out=out,
    )
    return out


@pytest.fixture
def model(framed_run):
    return framed_run / "model.fedocr"
