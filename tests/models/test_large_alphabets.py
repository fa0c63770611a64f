import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from flwr.common.serde import recorddict_to_proto

import fedocr
from fedocr import Recognizer
from fedocr.core.preprocess import standardize_batch
from fedocr.core.sample import Sample
from fedocr.core.spec import Task
from fedocr.data.lines import Lines
from fedocr.data.synth.source import GeneratedLines
from fedocr.explain import explain
from fedocr.federation.steps.base import Turn
from fedocr.federation.wire.messages import Request, Update
from fedocr.models import default_model, design_model
from fedocr.models.backend import tf
from fedocr.models.export import export_model
from fedocr.models.heads import sharpened
from fedocr.models.keras_network import KerasNetwork
from fedocr.release.compress import compress
from fedocr.release.twin import Twin
from fedocr.run.folder import RunFolder
from fedocr.runtime.codes import CODEBOOK
from fedocr.runtime.coding import coding_for
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.search import Constraint
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings
from fedocr.training.state import RunState

TINY = {"stem": [8, 8, 16], "units": 32, "code_length": 64, "layers": 1}
TEXTS = ["ab", "c", "bca", "dd"]
CHINESE = "".join(map(chr, range(0x4E00, 0x4E00 + 20948)))
HEADS = {
    "hamming": ("hamming", TINY | {"layers": 2}),
    "factorized": (
        "emu",
        TINY | {"head": "factorized", "rank": 8, "feed_forward": True, "counter": False},
    ),
    "ctc": ("crnn-emu", {"stem": [8, 8, 16], "units": 32, "code_length": 64, "width": 32}),
}


@pytest.fixture(scope="module", params=HEADS)
def overfitted(request):
    name, options = HEADS[request.param]
    spec = design_model(name, Task("abcd", 1, 3, 1), options)
    network, targets = KerasNetwork(spec), coding_for(spec).encode(TEXTS)
    pixels = np.random.default_rng(0).random((4, spec.height, spec.width), np.float32)
    learner = Learner(network, network.initial_weights, LocalSettings(steps=1, learning_rate=0.01))
    for step in range(150):
        learner.step((pixels, targets), 1 - step / 150)
    return export_model(network, learner.weights, {}, standardize_batch(pixels)), pixels, targets


def test_each_head_learns_and_reads_on_litert(overfitted, tmp_path):
    model, pixels, _ = overfitted
    compress(model, "float32", 0, None).save(tmp_path / "model")
    recognizer = Recognizer.load(tmp_path / "model")
    assert [recognizer.read_line(line).text for line in pixels] == TEXTS
    listed = Recognizer(model, constraint=Constraint.from_words(["bca", "d"]))
    assert listed.read_line(pixels[2]).text == "bca"
    assert {listed.read_line(line).text for line in pixels} <= {"bca", "d", ""}
    image = (pixels[0] * 255).astype(np.uint8)
    assert recognizer.label_probability(image, "ab") > 10 * recognizer.label_probability(image, "a")
    assert explain(recognizer, image)[1].startswith(b"\x89PNG")


def test_the_twin_of_the_graphs_has_the_logits_of_the_reader(overfitted):
    model, pixels, targets = overfitted
    twin, inputs = Twin(replace(model, weights=None)), standardize_batch(pixels)
    found = tf.nn.softmax(twin.logits(tf.constant(inputs), tf.constant(targets))).numpy()
    np.testing.assert_allclose(found[2], Recognizer(model).probabilities(pixels[2]), atol=1e-3)
    assert np.abs(twin.input_gradient(inputs, np.roll(targets, 1, 0))).max((1, 2, 3)).all()


@pytest.mark.parametrize("overfitted", ["hamming"], indirect=True)
def test_both_graphs_are_quantized(overfitted):
    model, pixels, _ = overfitted
    samples = [Sample("noise", "a", fetch=lambda: np.eye(32, dtype=np.uint8))]
    small = compress(model, "int8", 0.1, Lines.load(samples, model.spec))
    assert all(len(a) < 0.8 * len(b) for a, b in zip(small.graphs, model.graphs, strict=True))
    assert [Recognizer(small).read_line(line).text for line in pixels] == TEXTS


@pytest.mark.parametrize("name", ["hamming", "emu"])
def test_a_run_resumes_in_each_stage_and_never_uploads_the_codebook(
    name, digit_lines, tmp_path, monkeypatch
):
    save, whole = RunFolder.save_state, tmp_path / "whole"

    def save_and_copy(folder, state):
        save(folder, state)
        if (
            state.stage
            and folder.path == whole
            and not (tmp_path / str(state.stage.index)).exists()
        ):
            shutil.copytree(whole, tmp_path / str(state.stage.index))

    monkeypatch.setattr(RunFolder, "save_state", save_and_copy)
    settings = {"data": digit_lines / "train.csv", "clients": 2, "rounds": 1, "local_steps": 2}
    fedocr.simulate(**settings, model=name, model_options=TINY, warm_start_steps=4, out=whole)
    state, model = RunState.load(whole / "checkpoint.npz"), ModelFile.load(whole / "model.fedocr")
    stage = "0" if name == "emu" else "1"
    fedocr.simulate(out=tmp_path / stage, resume=True)
    assert (RunState.load(tmp_path / stage / "checkpoint.npz").weights == state.weights).all()

    fixed = model.layout.mask("fixed")
    assert model.layout.named(fixed)[CODEBOOK].all()
    assert (state.weights[fixed] == state.start_weights[fixed]).all()
    assert len(np.unique(model.arrays[CODEBOOK], axis=0)) == model.spec.classes
    assert not any("class_in" in t.name or "beta" in t.name for t in model.layout.tensors)

    arguments = ["fedocr", "evaluate", str(whole / "model.fedocr"), "--json", "--data"]
    script = (
        "import sys; sys.modules.update(tensorflow=None, keras=None); "
        f"sys.argv = {[*arguments, str(digit_lines / 'test.csv')]}; "
        "from fedocr.cli import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert 0 <= json.loads(done.stdout)["one_minus_ned"] < 0.5  # It has hardly been trained.


def test_an_update_holds_no_codebook():
    layout = KerasNetwork(design_model("emu", Task(CHINESE, 1, 3, 1), TINY)).layout
    weights = np.ones(layout.size, np.float32)
    content = Update(weights, 1).content(Turn(Request(1, weights), layout).uploaded)
    assert recorddict_to_proto(content).ByteSize() < layout.named(weights)[CODEBOOK].nbytes


def test_the_multi_hot_crnn_learns_its_codes_and_then_drops_the_helpers(digit_lines, tmp_path):
    name, options = HEADS["ctc"]
    settings = {"data": digit_lines / "train.csv", "rounds": 1, "local_steps": 1, "batch_size": 4}
    fedocr.train(**settings, model=name, model_options=options, warm_start_steps=4, out=tmp_path)
    model = ModelFile.load(tmp_path / "model.fedocr")
    assert len(np.unique(model.arrays[CODEBOOK], axis=0)) == model.spec.classes
    assert not any("class_in" in t.name or "beta" in t.name for t in model.layout.tensors)


def test_characters_that_look_alike_start_out_alike():
    alphabet = "8BO0IlEFwv"
    rows = GeneratedLines(design_model("emu", Task(alphabet, 1, 3, 2))).likeness(32)
    nearest = (rows @ rows.T - 2 * np.eye(len(rows))).argmax(1)
    assert [alphabet[index] for index in nearest[2:6]] == list("0OlI")


def test_the_sharpened_code_keeps_its_gradients_when_it_is_all_but_binary():
    x, beta = tf.constant([[0.5, -1.0]]), tf.constant([[3.0]])
    with tf.GradientTape() as tape:
        tape.watch([x, beta])
        code = sharpened(x, beta)
    dx, dbeta = tape.gradient(code, [x, beta])
    np.testing.assert_allclose(code, np.tanh([[1.5, -3]]), 1e-5)
    np.testing.assert_allclose(dx, 1 - np.tanh([[0.5, -1]]) ** 2, 1e-5)
    np.testing.assert_allclose(dbeta, [[2 * (1 - np.tanh(3) ** 2)]], 1e-3)


def test_a_large_alphabet_gets_a_model_whose_upload_does_not_grow_with_it():
    def trained(alphabet):
        task = Task(alphabet, 1, 10, 6)
        layout = KerasNetwork(design_model(default_model(task), task)).layout
        return (~layout.mask("fixed")).sum()

    assert trained(CHINESE) == trained(CHINESE[:600])
