"""The compiled export reads as `Recognizer` does."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

from fedocr.core.preprocess import inputs_of, scale_line
from fedocr.core.spec import Task
from fedocr.export.c.lowering import can_lower, lower
from fedocr.export.checking import sample_lines
from fedocr.models import PRESETS, design_locator, design_model
from fedocr.runtime.bases import shipped_path
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer

pytestmark = pytest.mark.slow
ODD_SHAPES = [(1, 1), (1, 700), (300, 1), (2, 3), (33, 1100)]


def assert_alike(ours, theirs, tolerance=0.05):
    assert [reading.text for reading in ours] == [reading.text for reading in theirs]
    wanted = pytest.approx([reading.confidence for reading in theirs], abs=tolerance)
    assert [reading.confidence for reading in ours] == wanted


def noise(shapes):
    return [np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8) for shape in shapes]


def written(text, margin=8):
    line = np.full((44 + 2 * margin, 40 * len(text) + 2 * margin), 220, np.uint8)
    return cv2.putText(line, text, (margin, margin + 43), cv2.FONT_HERSHEY_SIMPLEX, 2, 30, 4)


@pytest.fixture(scope="module")
def digits():
    return ModelFile.load(Path("digits"))


@pytest.mark.parametrize("name", ["float", "float16", "int8", "binary"])
def test_released_models_read_their_lines(name, released, compiled):
    model = ModelFile.load(released / "models" / f"{name}.fedocr")
    images = [cv2.imread(str(released / "lines" / f"{n}.png"), 0) for n in range(8)]
    assert_alike(compiled(model, "-O0")(images), Recognizer(model).read_many(images), 0.1)


def test_a_base_trims_and_turns(compiled):
    read = compiled(model := ModelFile.load(Path("latin")), "-Og")
    images = [written("Oak 12"), written("Oak 12", 90), written("Garden")[::-1, ::-1]]
    assert_alike(readings := read(images), Recognizer(model).read_many(images))
    assert [reading.text for reading in readings] == ["Oak 12", "Oak 12", "Garden"]


def test_lengths_and_closer_looks_are_as_in_python(digits, compiled):
    five = replace(digits, spec=replace(digits.spec, min_length=5, max_length=5))
    plain = replace(five, doubt=replace(five.doubt, closer_look=False))
    images = []
    for text, ink in (("40715", 0.04), ("407153", 0.06)):
        line = written(text).astype(np.float32)
        line[:, -50:] += (220 - line[:, -50:]) * (1 - ink)  # The last digit fades.
        images.append(line.astype(np.uint8))
    images += [written("40715", margin) for margin in (45, 60)]
    wanted, without = (Recognizer(model).read_many(images) for model in (five, plain))
    assert [len(reading.text) for reading in without[:2]] == [4, 6]
    assert [len(reading.text) for reading in wanted[:2]] == [5, 5]
    assert wanted[-1] != without[-1]
    assert_alike(compiled(five)(images), wanted)


def test_raw_pixels_and_padding(tiny, compiled):
    model = replace(tiny, spec=replace(tiny.spec, standardize=False, stretch=False, widen=0.8))
    images = sample_lines(model.spec, 6)
    assert_alike(compiled(model, "-O0")(images), Recognizer(model).read_many(images))


def test_lines_are_scaled_and_trimmed_to_the_same_pixels(tiny, harness):
    spec = replace(tiny.spec, trim=True, stretch=False, widen=0.7)
    scale = harness(
        """#include <stdio.h>
        #include <stdlib.h>
        #include "x.c"
        int main(void) {
            Picture p;
            int width, height;
            while (scanf("%d %d", &width, &height) == 2 && getchar() == '\\n') {
                unsigned char *grey = malloc(width * height);
                if (!fread(grey, width * height, 1, stdin)) return 1;
                set_picture(&p, grey, height, width);
                scale_line(&p);
                for (int i = 0; i < HEIGHT * line.columns; i++) printf("%d ", line.pixels[i]);
                puts("");
                free(grey);
            }
        }""",
        {"x": replace(tiny, spec=spec)},
        linked=False,
    )
    rng, images = np.random.default_rng(0), noise(ODD_SHAPES)
    for number in range(24):
        line = written("Hg 17", int(rng.integers(5, 70)))
        line[rng.integers(len(line), size=number % 3)] = 60  # A form's rules, and specks.
        line[:, rng.integers(line.shape[1], size=number % 2)] = 60
        line[rng.random(line.shape) < 0.0003] = 0
        zoom = rng.uniform(0.3, 2)
        images.append(cv2.resize(line, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA))
    images.append(cv2.resize(written("17", 40), (2501, 1203)))
    given = b"".join(b"%d %d\n%b" % (*image.shape[::-1], image.tobytes()) for image in images)
    for image, row in zip(images, scale(given).splitlines(), strict=True):
        difference = np.array(row.split(), int).reshape(spec.height, -1) - scale_line(image, spec)
        assert np.abs(difference).max() <= (2 if image is not images[-1] else 8), image.shape


def randomized(spec):
    from fedocr.models.keras_network import KerasNetwork

    network, rng = KerasNetwork(spec), np.random.default_rng(0)
    moved = rng.normal(0, 0.15 if "lstm" in spec.model else 0.01, network.layout.size)
    return network, network.initial_weights + moved.astype(np.float32)


def test_exactly_the_two_families_are_taken(tiny):
    specs = (replace(tiny.spec, model=name, options=p.options) for name, p in PRESETS.items())
    taken = {spec.model for spec in specs if can_lower(spec)}
    assert taken == {n for n in PRESETS if n.startswith(("geotrnet", "crnn"))} - {"crnn-emu"}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("geotrnet-conv", {"height": 21, "width": 30, "columns": 3}),
        ("geotrnet-lstm", {"width": 24}),
        ("geotrnet-paper", {"width": 20}),
        ("crnn-lstm", {"stem": [5, 7], "units": 6}),
    ],
)
def test_the_layers_are_those_of_keras(name, options):
    network, weights = randomized(spec := design_model(name, Task("012", 3, 3, 1.2), options))
    lowered = lower(ModelFile(spec, network.layout, b"", weights))
    inputs = inputs_of([scale_line(line, spec) for line in sample_lines(spec, 2)], spec)
    with network.holding(network.layout.split(weights)):
        wanted = network.family.outputs(network.model(inputs)).numpy()
    assert wanted.std() > 0.03
    assert np.array([lowered.probabilities(x[..., 0]) for x in inputs]) == pytest.approx(
        wanted, abs=0.02
    )


def test_lstms_and_counted_positions_are_found_in_a_graph(compiled):
    from fedocr.models.export import model_file

    task, options = Task("012", 3, 3, 1.0), {"stem": [5, 7], "units": 12}
    whole = model_file(*randomized(design_model("geotrnet-counted-lstm", task, options)))
    images = sample_lines(whole.spec, 6)
    readings = compiled(replace(whole, weights=None), "-O0")(images)
    assert_alike(readings, Recognizer(whole).read_many(images), 0.003)


def test_a_locator_finds_the_line_in_a_frame(digits, compiled):
    from fedocr.models.export import model_file
    from fedocr.models.keras_network import KerasNetwork

    weights = np.load(shipped_path("digits").with_name("locator.npy")).astype(np.float32)
    model = replace(digits, locator=model_file(KerasNetwork(design_locator()), weights))
    rng, frames = np.random.default_rng(0), []
    for angle, zoom in ((10, 0.6), (-25, 0.4), (190, 0.7)):
        frame = cv2.resize(rng.integers(40, 140, (6, 8), np.uint8), (321, 243))
        matrix = cv2.getRotationMatrix2D((108, 30), angle, zoom) + [[0, 0, 60], [0, 0, 80]]
        cv2.warpAffine(
            written("40715"), matrix, (321, 243), frame, borderMode=cv2.BORDER_TRANSPARENT
        )
        frames.append(frame)
    frames.append(written("40715"))
    *readings, blank, speck = compiled(model)([*frames, frames[0] * 0, *noise([(1, 2)])])
    assert_alike(readings, Recognizer(model).read_many(frames), 0.1)
    assert {reading.text for reading in readings} == {"40715"}
    assert (blank.text, blank.confidence) == ("", 0)
    assert speck.confidence < 0.5
