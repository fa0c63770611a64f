import json
import subprocess
import sys
from dataclasses import replace
from itertools import repeat
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from plans import plan_of

import fedocr
from fedocr import Recognizer, UserError
from fedocr.data.synth.source import GeneratedLines
from fedocr.explain import explain
from fedocr.models import binarizing, choosing
from fedocr.models.backend import tf
from fedocr.models.corrector import fit
from fedocr.models.export import export_model
from fedocr.models.keras_network import KerasNetwork
from fedocr.models.masks import mask_batches
from fedocr.release.attack import gradient_source
from fedocr.release.compress import compress
from fedocr.run.design import text_task
from fedocr.run.recipe import RELEASED_DEFAULTS, Recipe
from fedocr.runtime.corrector import PREFIX, as_tokens, layout_for
from fedocr.runtime.extraction import extract, vote
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.salience import VOTING
from fedocr.runtime.search import Constraint
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings
from fedocr.training.state import RunState

CLASSES = 11


def painted(*patches, columns=40):
    """Salience maps from (digit, x, y, width, height, probability) patches."""
    maps = np.full((16, columns, CLASSES), 1e-5, np.float32)
    for digit, x, y, width, height, chance in patches:
        maps[y : y + height, x : x + width, digit + 1] = chance
    maps[..., 0] = 1 - maps[..., 1:].sum(2)
    return maps


def spelled(digits):
    return [(digit, 2 + 6 * place, 4, 3, 8, 0.9) for place, digit in enumerate(digits)]


def seeing(model, maps, **decoding):
    """A recognizer whose front end gives these maps, one after another."""
    recognizer, maps = Recognizer(model, **decoding), iter(maps)
    recognizer.reader.maps = lambda image: next(maps)
    return recognizer


@pytest.fixture(scope="module")
def run(digit_lines, tmp_path_factory):
    out = tmp_path_factory.mktemp("squeezedtext")
    fedocr.simulate(
        data=digit_lines / "train.csv",
        model="squeezedtext",
        model_options={"width": 32, "widths": [32] * 5, "hidden": 32},
        clients=2,
        warm_start_steps=12,
        rounds=2,
        local_steps=2,
        corrector_steps=2,
        out=out,
    )
    return out


@pytest.fixture(scope="module")
def model(run):
    return ModelFile.load(run / "model.fedocr")


@pytest.fixture(scope="module")
def corrected(model):
    """With a corrector for a front end that sees faint stray 1s, and misses the 0 after a 9."""
    rng, examples = np.random.default_rng(0), []
    for _ in range(600):
        digits = rng.integers(1, 10, rng.integers(2, 4)).tolist()
        patches = spelled(digits) + [(1, 6, 1, 1, 3, 0.55)] * (rng.random() < 0.3)
        text = [c for digit in digits for c in ([digit, 0] if digit == 9 else [digit])][:4]
        maps = painted(*patches)
        examples.append((as_tokens(extract(maps, 0.2), maps.shape), np.array(text) + 1))
    layout = layout_for(CLASSES, 16)
    weights = layout.named(fit(layout, examples, 400, rng, lambda status: None))
    return replace(model, arrays=model.arrays | {PREFIX + n: w for n, w in weights.items()})


def test_extraction_orders_characters_and_drops_specks_doubts_and_overlaps():
    speck, doubt, overlap = (4, 30, 2, 5, 1, 0.9), (5, 35, 4, 3, 8, 0.2), (8, 9, 13, 2, 2, 0.9)
    found = extract(painted(*spelled([7, 2, 2]), speck, doubt, overlap), 0.5)
    assert [(d.label - 1, d.x, d.y, d.width, d.height) for d in found] == [
        patch[:5] for patch in spelled([7, 2, 2])
    ]
    assert extract(painted(), 0.5) == []


def test_votes_make_one_character_of_a_run_of_columns():
    sliver, speck = (1, 5, 4, 1, 8, 0.9), (4, 30, 2, 5, 1, 0.9)
    found = vote(painted(*spelled([7, 2]), sliver, speck), 0.5)
    boxes = [(d.label - 1, d.x, d.y, d.width, d.height) for d in found]
    assert boxes == [(7, 2, 4, 4, 8), (2, 8, 4, 3, 8)] and vote(painted(), 0.5) == []


def test_a_mask_marks_each_character_from_left_to_right(model):
    source = GeneratedLines(replace(model.spec, alphabet="7", width=96, steps=48))
    settings = LocalSettings(steps=1, learning_rate=0, augment={"no_text": 0})
    _, masks = next(mask_batches(source, settings))
    counts = [len(extract(np.eye(2, dtype=np.float32)[mask], 0.5)) for mask in masks]
    assert counts.count(4) >= 14


def test_clients_move_the_latent_weights_but_not_the_statistics(run, model):
    state, layout = RunState.load(run / "checkpoint.npz"), model.layout
    moved, fixed = state.weights != state.start_weights, layout.mask("fixed")
    assert moved[layout.mask("latent")].mean() > 0.9
    assert np.abs(state.weights[layout.mask("latent")]).max() <= 1
    assert layout.named(fixed)["hidden/variance"].all() and not moved[fixed].any()
    assert layout.named(state.weights)["hidden/mean"].any()


def test_only_a_fresh_binary_network_of_a_new_run_starts_from_its_twin(model):
    def stages(spec, is_fresh=True, **settings):
        return [s.name for s in text_task(Recipe(**settings), spec, None).stages(is_fresh)]

    twin = replace(model.spec, options=model.spec.options | {"binary": False})
    released = ["pixel masks", "fixed statistics"]
    assert stages(model.spec)[:3] == ["full-precision encoder", "binary encoder", "decoder"]
    assert stages(twin) == stages(model.spec, **RELEASED_DEFAULTS) == released
    assert stages(model.spec, is_fresh=False) == released[1:]


def test_the_decoder_learns_behind_an_encoder_that_stays(model):
    stage = text_task(Recipe(), model.spec, None).stages(is_fresh=True)[2]
    network, settings = KerasNetwork(stage.spec), LocalSettings(steps=1, learning_rate=0.01)
    learner = Learner(network, network.initial_weights, settings)
    learner.fit(mask_batches(GeneratedLines(stage.spec), settings))
    moved = network.layout.named(learner.weights != network.initial_weights)
    blocks = {name.split("/")[0] for name, changed in moved.items() if changed.any()}
    assert blocks == {*(f"decoder{level}" for level in range(4)), "hidden", "classes"}


def test_the_warm_starts_convolution_has_tensorflows_gradients():
    rng, shapes = np.random.default_rng(0), [(2, 4, 7, 3), (3, 3, 3, 5), (2, 4, 7, 5)]
    x, kernel, dy = (tf.constant(rng.standard_normal(shape, np.float32)) for shape in shapes)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([x, kernel])
        outputs = binarizing._convolve(x, kernel, 1), tf.nn.conv2d(x, kernel, 1, "SAME")
    for ours, theirs in zip(*(tape.gradient(y, [x, kernel], dy) for y in outputs), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_boxes_are_in_the_pixels_of_the_image_whichever_way_up(model):
    plain, image = model.without_corrector(), np.zeros((64, 320), np.uint8)
    maps = painted((3, 2, 4, 2, 6, 0.9), (5, 9, 4, 2, 6, 0.9), columns=16)
    upright = seeing(replace(plain, spec=replace(plain.spec, min_length=1)), [maps]).read(image)
    assert upright.text == "35" and [box.character for box in upright.boxes] == ["3", "5"]
    assert [(b.x, b.y, b.width, b.height) for b in upright.boxes] == [
        (25, 9, 80, 40),
        (165, 9, 80, 40),
    ]
    turned = seeing(plain, [painted(columns=16), maps]).read(image)
    assert [(b.x, b.y) for b in turned.boxes] == [(320 - 25 - 80, 15), (320 - 165 - 80, 15)]


def test_the_corrector_drops_inserts_and_otherwise_copies(corrected):
    stray, line = (1, 6, 1, 1, 3, 0.55), np.zeros((32, 32), np.uint8)
    maps = [
        painted(*spelled([4, 7]), stray),
        painted(*spelled([9, 3])),
        painted(*spelled([1, 1, 8])),
    ]
    for model, texts in (corrected, "47 903 118"), (corrected.without_corrector(), "417 93 118"):
        readings = [seeing(model, [each, painted()]).read_line(line) for each in maps]
        assert [reading.text for reading in readings] == texts.split()
        assert all(len(reading.boxes) == len(reading.text) for reading in readings)


@pytest.mark.parametrize(
    ("patches", "label", "kept"),
    [
        (spelled([9, 3]), "903", {f"{PREFIX}keys"}),
        (spelled([9, 3]), "93", set()),
        (spelled([4, 7]), "47", set()),
        ([*spelled([4, 7]), (1, 11, 4, 1, 8, 0.9)], "47", {VOTING}),
    ],
)
def test_a_slower_back_end_stays_only_where_it_helps(corrected, monkeypatch, patches, label, kept):
    maps = painted(*patches)
    monkeypatch.setattr("fedocr.runtime.readers.salience.BitNetwork", lambda *_: lambda _: maps)
    monkeypatch.setattr(choosing, "VALIDATION_LINES", 10)
    source = SimpleNamespace(draw=lambda rng: (np.zeros((32, 32), np.uint8), label))
    chosen = choosing.with_best_back_end(corrected, source, 0)
    assert chosen.arrays.keys() & {f"{PREFIX}keys", VOTING} == kept


def test_a_voting_model_looks_again_at_a_doubtful_line(model, tmp_path):
    plain, line = model.without_corrector(), np.zeros((32, 32), np.uint8)
    voting = replace(plain, arrays=plain.arrays | {VOTING: np.float32([0.7])})
    compress(voting, "binary", 0, None).save(tmp_path / "small")
    voting, sure = ModelFile.load(tmp_path / "small"), painted(*spelled([4, 8]))
    doubtful = painted(*spelled([4]), (3, 8, 4, 3, 8, 0.5), (8, 8, 4, 3, 8, 0.4))
    assert seeing(voting, [sure]).read_line(line).text == "48"
    assert seeing(voting, [doubtful, sure]).read_line(line).text == "48"
    assert seeing(plain, [doubtful, sure]).read_line(line).text == "43"


def test_a_corrector_is_checked_unless_its_steps_are_given(model):
    assert f"{PREFIX}keys" in model.arrays
    assert plan_of(Recipe()).server.check_corrector


@pytest.mark.parametrize("corrects", [True, False])
def test_a_word_list_holds_with_and_without_the_corrector(corrected, corrects):
    model, words = corrected if corrects else corrected.without_corrector(), ["111", "4725", "86"]
    maps = [painted(*spelled([4, 7, 5])), painted()]
    reading = seeing(model, maps, constraint=Constraint.from_words(words)).read(np.zeros((32, 32)))
    assert reading.text == "4725" and len(reading.boxes) == 4


@pytest.mark.parametrize("kernels", ["numba", "numpy"])
def test_reading_needs_no_tensorflow_and_gives_boxes(run, digit_lines, kernels):
    arguments = ["fedocr", "read", str(run / "model.fedocr"), str(digit_lines / "test0.png")]
    blocked = ["tensorflow", "keras", *["numba"] * (kernels == "numpy")]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({blocked})); "
        f"sys.argv = {[*arguments, '--json', '--no-corrector']}; "
        "from fedocr.cli import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert list(json.loads(done.stdout)) == ["path", "text", "confidence", "boxes"]


def test_a_compressed_file_has_only_bits_and_gives_the_same_gradients(model, tmp_path):
    compress(model, "binary", 0, None).save(tmp_path / "small")
    small = ModelFile.load(tmp_path / "small")
    assert small.weights is None and not small.graphs and small.precision == "binary"
    inputs = np.random.default_rng(0).standard_normal((2, 32, 32, 1), np.float32)
    targets = np.pad(np.array([[1, 2], [3, 3]], np.int32), [(0, 0), (0, 14)])
    # The first runs the training graph on LiteRT, and the second Keras on the unfolded bits.
    source, unfolded = (gradient_source(each)(inputs[..., 0], targets) for each in (model, small))
    assert np.abs(source).max() > 0
    np.testing.assert_allclose(unfolded, source, atol=0.01 * np.abs(source).max())
    with pytest.raises(UserError, match="cannot be pruned"):
        compress(model, "int8", 0.5, None)


def test_the_full_precision_twin_reads_on_litert_and_can_be_attacked(model, capfd):
    network = KerasNetwork(replace(model.spec, options=model.spec.options | {"binary": False}))
    inputs = np.random.default_rng(0).standard_normal((2, 32, 32, 1), np.float32)
    twin = export_model(network, network.initial_weights, {}, inputs)
    targets = np.pad(np.array([[1, 2], [3, 3]], np.int32), [(0, 0), (0, 14)])
    slopes = gradient_source(replace(twin, weights=None))(inputs[..., 0], targets)
    assert np.abs(slopes).max() > 0
    Recognizer(twin)
    assert twin.precision == "float32" and "WARNING" not in capfd.readouterr().err


def test_explain_draws_the_boxes(model):
    maps = painted((3, 2, 4, 2, 6, 0.9), columns=16)
    recognizer = seeing(model.without_corrector(), repeat(maps))
    reading, picture = explain(recognizer, np.zeros((32, 64), np.uint8))
    pixels = cv2.imdecode(np.frombuffer(picture, np.uint8), cv2.IMREAD_COLOR)
    assert reading.text == "3" and (pixels == [0, 0, 255]).all(2).sum() > 500
