from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import onnx
import pytest
from export.consumer import confidence_of, text_of
from hypothesis import given
from hypothesis import strategies as st
from released.common import FILES, command, load

from fedocr import Recognizer
from fedocr.core import margins, preprocess
from fedocr.core.frames import close_view, load_frame
from fedocr.core.spec import Task
from fedocr.export.checking import sample_frames, sample_lines
from fedocr.export.onnx import frames, pixels
from fedocr.export.onnx.builder import BYTE, INT, Builder, Value
from fedocr.export.onnx.check import open_session
from fedocr.export.onnx.margins import trimmed
from fedocr.runtime.calibration import Calibration, Doubt
from fedocr.runtime.modelfile import ModelFile

SPEC = ModelFile.load("digits").spec
SIDES = st.one_of(st.integers(1, 70), st.integers(1, 700))


def exported(model, folder, *flags):
    command("export", model, "--out", folder / "m.onnx", *flags)
    onnx.checker.check_model(folder / "m.onnx", full_check=True)
    return open_session((folder / "m.onnx").read_bytes()), load(folder / "m.json")


@cache
def as_graph(function, *arguments):
    image = Value(Builder(), "image", BYTE)
    result = function(image, *arguments)
    outputs = {"flat": (result, [-1]), "shape": (result.op("Shape", dtype=INT), [2])}
    session = open_session(image.builder.model(image, outputs).SerializeToString())
    return lambda grey: np.reshape(*session.run(None, {"image": grey}))


@given(SIDES, SIDES, st.booleans(), st.sampled_from([1.0, 1.5]))
def test_a_line_is_scaled_as_opencv_does_it(rows, columns, stretch, widen):
    spec = replace(SPEC, stretch=stretch, widen=widen)
    image = np.random.default_rng(rows).integers(256, size=(rows, columns), dtype=np.uint8)
    found, expected = as_graph(pixels.scale_line, spec)(image), preprocess.scale_line(image, spec)
    # OpenCV's builds for other processors round in their own ways.
    assert found.shape == expected.shape and np.abs(found - expected).max() <= 2


def test_margins_are_trimmed_as_fedocr_does_it():
    rng, forms = np.random.default_rng(0), []
    for line in sample_lines(SPEC, 60):
        form = np.pad(line, rng.integers(len(line), size=(2, 2)), constant_values=line[0, 0])
        if rng.random() < 0.5:
            form[rng.integers(len(form)) :][: rng.integers(1, 12)] = 128
            form[:, rng.integers(form.shape[1])] = 128
        forms.append(form)
    forms += [np.full(shape, 9, np.uint8) for shape in ((1, 1), (2, 9000), (900, 1), (40, 90))]
    cuts = [margins.trimmed(form) for form in forms]
    assert sum(cut.size < form.size for cut, form in zip(cuts, forms, strict=True)) > 40
    assert all(map(np.array_equal, map(as_graph(trimmed), forms), cuts))


@pytest.mark.parametrize("name", ["float", "float16", "binary", "int8"])
def test_a_released_model_reads_by_the_json(name, tmp_path):
    path = FILES / f"models/{name}.fedocr"
    (session, about), recognizer = exported(path, tmp_path), Recognizer.load(path)
    (source,), (result,) = session.get_inputs(), session.get_outputs()
    assert (source.name, source.type) == (about["onnx"]["input"]["name"], "tensor(uint8)")
    assert result.shape == about["onnx"]["outputs"][0]["shape"]
    for file in sorted((FILES / "lines").glob("*.png"))[:12]:
        image = cv2.resize(cv2.imread(str(file), 0), None, fx=3.3, fy=2.9)
        (rows,), reading = session.run(None, {"image": image}), recognizer.read(image)
        assert text_of(rows, about) == reading.text
        assert confidence_of(rows, about) == pytest.approx(reading.confidence, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "changes"), [("digits", {}), ("digits", {"standardize": False}), ("latin", {})]
)
def test_a_doubtful_line_is_read_again(base, changes, tmp_path, monkeypatch):
    monkeypatch.setattr(Recognizer, "_is_miscounted", lambda *_: False)  # The graph has no beam.
    model, rng = ModelFile.load(base), np.random.default_rng(0)
    doubt = Doubt(True, Calibration((0, 0.9, 1), (0, 0.5, 0.8)))
    replace(model, spec=replace(model.spec, **changes), doubt=doubt).save(tmp_path / "m.fedocr")
    session, about = exported(tmp_path / "m.fedocr", tmp_path, "--confidence")
    recognizer, lines = Recognizer.load(tmp_path / "m.fedocr"), sample_lines(model.spec)
    loose = [np.pad(line, len(line) // 2, "edge") for line in lines]
    loose = [(x + rng.normal(0, 30, x.shape)).clip(0, 255).astype(np.uint8) for x in loose]
    looked_again = agreed = 0
    for image in (images := [*lines, *loose, *(line[::-1, ::-1] for line in lines)]):
        rows, confidence = session.run(None, {"image": image})
        reading, seen, is_turned = recognizer.look_at(line := recognizer.line_in(image))
        looked_again += seen is not line and not is_turned
        is_as_sure = abs(confidence - reading.confidence) < 0.02
        agreed += text_of(rows, about) == reading.text and is_as_sure
    assert looked_again >= 3 and agreed >= len(images) - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "is_looped"),
    [("geotrnet-counted-lstm", False), ("crnn-lstm", True), ("geotrnet-robust", False)],
)
def test_each_kind_of_layer_is_translated(preset, is_looped, tmp_path, monkeypatch):
    from fedocr.models import design_model
    from fedocr.models.export import model_file
    from fedocr.models.keras_network import KerasNetwork

    if is_looped:
        monkeypatch.setattr("fedocr.models.layers.UNROLLED_READING_STEPS", 4)
    network = KerasNetwork(design_model(preset, Task("012", 3, 3, 1.2)))
    noise = np.random.default_rng(0).normal(0, 0.1, network.layout.size).astype(np.float32)
    model_file(network, network.initial_weights + noise).save(tmp_path / "m.fedocr")
    session, _ = exported(tmp_path / "m.fedocr", tmp_path)
    recognizer, image = Recognizer.load(tmp_path / "m.fedocr"), sample_lines(SPEC)[5]
    seen = recognizer.look_at(recognizer.line_in(image)).seen
    expected = recognizer.probabilities(preprocess.to_pixels(seen, network.spec))
    assert session.run(None, {"image": image})[0] == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("zoom", [0.3, 1, 5])
def test_a_frame_is_shown_and_cut_as_fedocr_does_it(zoom):
    image = cv2.resize(sample_frames(SPEC)[3], None, fx=zoom, fy=zoom)
    frame, _ = load_frame(image)
    shares = np.array([[0.2, 0.3], [0.9, 0.4], [1.1, 0.6], [0.25, 0.7]])
    corners = (shares * (frame.width, frame.height)).astype(np.float32)

    def show(given):
        return frames.Frame(given).show(frames.close_view(given.builder.value(corners)), 96)

    def cut(given):
        return frames.Frame(given).cut(given.builder.value(corners), 32)

    for step, expected in (
        (show, frame.show(close_view(corners), 96)),
        (cut, frame.cut(corners, 32)),
    ):
        assert np.abs(as_graph(step)(image) - expected.astype(float)).mean() < 0.02
