import os
from dataclasses import replace

import cv2
import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from export.consumer import confidence_of, text_of, tflite_input, tflite_probabilities
from released.common import FILES, command, load

from fedocr import Recognizer
from fedocr.core.preprocess import scale_line
from fedocr.export.checking import sample_lines
from fedocr.runtime.calibration import Calibration, Doubt
from fedocr.runtime.modelfile import ModelFile

LINES = [cv2.imread(str(path), 0) for path in sorted((FILES / "lines").glob("*.png"))]


def exported(model, folder, *flags):
    command("export", model, "--out", folder / "m.tflite", *flags)
    graph = Interpreter(str(folder / "m.tflite"))
    graph.allocate_tensors()
    return graph, load(folder / "m.json")


def run(graph, about, grey):
    places = {tensor["name"]: tensor["index"] for tensor in graph.get_tensor_details()}
    graph.set_tensor(places[about["tflite"]["input"]["name"]], tflite_input(grey, about))
    graph.invoke()
    return tflite_probabilities(graph.get_tensor(places[about["tflite"]["output"]["name"]]), about)


@pytest.mark.parametrize("name", ["float", "float16", "binary", "int8"])
def test_the_json_is_enough_for_the_text_and_the_confidence(name, tmp_path):
    path = FILES / f"models/{name}.fedocr"
    graph, about = exported(path, tmp_path)
    readings = map(Recognizer.load(path).read, LINES)
    # A more doubtful line is also read on its head.
    pairs = [pair for pair in zip(LINES, readings, strict=True) if pair[1].confidence > 0.3]
    assert about["format"] == 1 and len(pairs) > 10
    for line, reading in pairs:
        rows = run(graph, about, line)
        assert text_of(rows, about) == reading.text
        assert confidence_of(rows, about) == pytest.approx(reading.confidence, abs=0.02)


@pytest.mark.parametrize("standardize", [True, False])
def test_the_json_has_padding_calibration_and_odd_lengths(standardize, tmp_path):
    model = ModelFile.load("digits")
    spec = replace(model.spec, standardize=standardize, min_length=5, max_length=7)
    curve = Calibration((0, 0.9, 1), (0, 0.5, 0.8))
    replace(model, spec=spec, doubt=Doubt(False, curve)).save(tmp_path / "m.fedocr")
    graph, about = exported(tmp_path / "m.fedocr", tmp_path)
    recognizer, confidences = Recognizer.load(tmp_path / "m.fedocr"), []
    for line in (scale_line(image, spec) for image in sample_lines(replace(spec, min_length=2))):
        if not (look := recognizer.look_at(line)).is_turned:
            confidences.append(confidence_of(run(graph, about, line), about))
            assert confidences[-1] == pytest.approx(look.reading.confidence, abs=1e-3)
    assert len(confidences) > 5 and min(confidences) < 0.1 < 0.4 < max(confidences)


def test_tensors_have_unique_names(tmp_path):
    graph, _ = exported("digits", tmp_path)
    names = [tensor["name"] for tensor in graph.get_tensor_details()]
    assert len(set(names)) == len(names) and {"image", "probabilities"} < set(names) and all(names)


def test_an_int8_graph_runs_on_the_operators_of_microcontrollers(tmp_path):
    if not os.environ.get("CI"):
        pytest.importorskip("tflite_micro")
    from tflite_micro.python.tflite_micro import runtime

    graph, about = exported(FILES / "models/int8.fedocr", tmp_path)
    assert about["tflite"]["operators"] == ["ADD", "CONV_2D", "RESHAPE", "SOFTMAX", "TRANSPOSE"]
    micro = runtime.Interpreter.from_file(str(tmp_path / "m.tflite"), arena_size=16 * 1024)
    for line in LINES:
        micro.set_input(tflite_input(line, about), 0)
        micro.invoke()
        rows, expected = tflite_probabilities(micro.get_output(0), about), run(graph, about, line)
        assert text_of(rows, about) == text_of(expected, about)
        assert np.abs(rows - expected).mean() < 0.01
