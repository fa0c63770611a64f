import json
import sys
import zipfile

import cv2
import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from hypothesis import given
from hypothesis import strategies as st

import fedocr
from fedocr import Recognizer, RunError, UserError
from fedocr.core.preprocess import standardize_batch, to_pixels
from fedocr.core.spec import Task
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.models import design_model
from fedocr.models.export import read_graph
from fedocr.models.keras_network import KerasNetwork
from fedocr.release import converter, tfmot
from fedocr.release.compress import compress, generated_lines
from fedocr.release.measure import measure
from fedocr.release.pruning import magnitude_mask
from fedocr.release.twin import Twin
from fedocr.runtime.flatbuffer import sparsity
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.rounding import is_binarized, rounded
from fedocr.runtime.signs import cut_signs, restore_signs


@pytest.fixture(scope="module")
def model(trained):
    return ModelFile.load(trained / "model.fedocr")


@pytest.fixture(scope="module")
def lines(model, digit_lines):
    return Lines.load(read_labels(digit_lines / "test.csv"), model.spec)


def assert_twin_follows(model, lines, tolerance):
    pixels = np.stack([to_pixels(line, model.spec) for line in lines.sample(4)])
    logits = np.exp(Twin(model).logits(standardize_batch(pixels)))
    real = np.stack([Recognizer(model).probabilities(image) for image in pixels])
    assert np.abs(logits / logits.sum(2, keepdims=True) - real).max() < tolerance


def test_pruned_int8_is_small_reads_well_and_works_without_fedocr(
    cli, trained, digit_lines, tmp_path
):
    small, source = tmp_path / "small.fedocr", trained / "model.fedocr"
    flags = ["--quantize", "int8", "--prune", 0.2, "--out", small, "--json"]
    shown = json.loads(cli("compress", source, *flags).stdout)["after"]
    info = json.loads(cli("info", small, "--json").stdout)
    assert shown["bytes"] == small.stat().st_size < 1.4 * info["parameters"]
    assert info["precision"] == "int8" and 0.2 <= info["sparsity"] < 0.25
    assert zipfile.ZipFile(small).namelist() == ["manifest.json", "read.tflite"]
    assert "already compressed" in cli("compress", small, "--out", tmp_path / "x", status=2).stderr

    cli("export", small, "--out", tmp_path / "plain.tflite")
    notes = json.loads((tmp_path / "plain.json").read_text())
    interpreter = Interpreter(str(tmp_path / "plain.tflite"))
    interpreter.allocate_tensors()
    assert {t["dtype"] for t in interpreter.get_tensor_details()} == {np.int8, np.int32}
    given, right = interpreter.get_input_details()[0], 0
    for sample in read_labels(digit_lines / "test.csv"):
        x = cv2.resize(cv2.imread(sample.path, 0), (notes["width"], notes["height"])) / 255
        x = (x - x.mean()) / (x.std() + notes["noise_floor"])
        x = np.rint(x / given["quantization"][0] + given["quantization"][1]).clip(-128, 127)
        interpreter.set_tensor(given["index"], x.astype(np.int8)[None, :, :, None])
        interpreter.invoke()
        best = interpreter.get_tensor(interpreter.get_output_details()[0]["index"])[0].argmax(1)
        right += "".join(notes["alphabet"][index - 1] for index in best if index) == sample.text
    assert right > 85


def test_an_lstm_is_pruned_in_its_recurrent_kernels_and_converts_to_int8():
    network = KerasNetwork(design_model("crnn-lstm", Task("01", 1, 2, 0.7)))
    weights, layout = network.initial_weights, network.layout
    kept = zip(layout.tensors, layout.split(magnitude_mask(weights, layout, 0.7)), strict=True)
    recurrent = [mask.mean() for tensor, mask in kept if "recurrent" in tensor.name]
    assert len(recurrent) == 2 and 0 < max(recurrent) < 0.6
    source = ModelFile(network.spec, layout, read_graph(network, weights), weights)
    lines = generated_lines(network.spec, 20, 0)
    small = compress(source, "int8", 0.7, lines)
    assert 0.7 <= sparsity(small.read_graph) < 0.75
    assert_twin_follows(small, lines, 0.08)


def test_binary_weights_take_one_bit_each(model, lines, tmp_path):
    binary = compress(model, "binary", 0, lines)
    binary.save(tmp_path / "b")
    tensors = [tensor for tensor in model.layout.tensors if is_binarized(tensor)]
    wanted = sum(tensor.size // 8 + 4 * tensor.shape[-1] for tensor in tensors)
    assert zipfile.ZipFile(tmp_path / "b").getinfo("signs.bin").file_size == wanted
    assert ModelFile.load(tmp_path / "b").read_graph == binary.read_graph
    assert_twin_follows(binary, lines, 1e-3)
    with pytest.raises(UserError, match="cannot be pruned"):
        compress(model, "binary", 0.5, lines)


@given(st.integers(1, 9), st.integers(1, 21), st.binary(max_size=9), st.integers(0, 99))
def test_signs_round_trip(channels, inputs, before, seed):
    rng = np.random.default_rng(seed)
    kernel = (rng.choice([-1, 1], (channels, inputs)) * rng.random((channels, 1))).astype("<f4")
    graph, spans = before + kernel.tobytes() + b"end", ((len(before), channels, inputs),)
    assert restore_signs(*cut_signs(graph, spans), spans) == graph


def test_a_devices_int8_rounding_is_tfmots(model):
    ours = model.layout.split(rounded(model.weights, model.layout, "int8"))[0]
    kernel = model.layout.split(model.weights)[0]
    assert np.abs(ours - kernel).max() > 1e-4
    assert np.mean(np.abs(ours - tfmot.round_kernel(kernel)) < 1e-6) > 0.999


def test_pruning_over_rounds_sends_fewer_bytes(onward, tmp_path):
    summary = fedocr.simulate(**onward | {"rounds": 8, "local_steps": 15}, prune=0.7, out=tmp_path)
    rounds = [json.loads(line) for line in (tmp_path / "rounds.jsonl").read_text().splitlines()]
    shares = [record["sparsity"] for record in rounds]
    assert shares == sorted(shares) and shares[0] < 0.5 and shares[-1] == pytest.approx(0.7, 1e-3)
    assert rounds[-1]["bytes_up"] < 0.32 * 4 * 4 * summary["parameters"]
    assert summary["sparsity"] >= 0.7 and summary["test"]["line_accuracy"] > 0.8


def test_binary_rounds_win_back_what_one_shot_loses(onward, model, lines, tmp_path):
    compress(model, "binary", 0, lines).save(tmp_path / "one-shot")
    onward |= {"rounds": 10, "local_steps": 15}
    summary = fedocr.simulate(**onward, quantize="binary", out=tmp_path / "run")
    trained = measure(tmp_path / "run" / summary["release"]["chosen"], lines)
    assert trained["line_accuracy"] == summary["test"]["line_accuracy"]
    assert trained["line_accuracy"] > measure(tmp_path / "one-shot", lines)["line_accuracy"] + 0.2


def test_a_converter_crash_does_not_take_the_run(onward, tmp_path, monkeypatch):
    monkeypatch.setattr(converter, "COMMAND", [sys.executable, "-c", "import os; os.abort()"])
    with pytest.raises(RunError, match="converter failed on int8"):
        fedocr.simulate(**onward, quantize="int8", out=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["test"]["line_accuracy"] > 0.8
    assert Recognizer.load(tmp_path / "model.fedocr").model.precision == "float32"
