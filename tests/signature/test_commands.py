import json
import stat
import subprocess
import sys

import cv2
import numpy as np
import pytest

import fedocr
from fedocr import Recognizer, UserError
from fedocr.data.labels import read_labels
from fedocr.run.folder import RunFolder, open_run
from fedocr.run.recipe import load_recipe
from fedocr.simulation import faults
from fedocr.simulation.signatures import signature_run
from fedocr.tasks.signature import server
from fedocr.tasks.signature.device.matching import claims
from fedocr.tasks.signature.device.scans import labelled_ink
from fedocr.tasks.signature.device.verifier import Verifier
from fedocr.training.state import RunState


@pytest.fixture(scope="module")
def work(cli, tmp_path_factory):
    """Scans by `seen` and `new` writers, and a model that two clients trained on the former."""
    work = tmp_path_factory.mktemp("signatures")
    for seed, name in enumerate(["seen", "new"]):
        few = ["--writers", 8, "--train-each", 6, "--test-each", 3]
        cli("signature", "synth", *few, "--seed", seed, "--out", work / name)
    short = ["--clients", 2, "--rounds", 25]
    cli("signature", "train", "--data", "seen/train", *short, "--out", "run", cwd=work)
    return work


def train(work, out, resume=False, **settings):
    asked = load_recipe(None, {"task": "signature", "data": work / "seen/train"} | settings)
    with open_run(out, asked, resume, False) as (folder, recipe):
        return signature_run(recipe, folder, False)


def weights_in(out):
    return RunState.load(out / "checkpoint.npz").weights


@pytest.fixture
def signature(cli, work):
    def run(command, *arguments, status=0):
        return cli("signature", command, "run/model.fedocr", *arguments, status=status, cwd=work)

    return run


@pytest.mark.parametrize("writers", ["seen", "new"])
def test_writers_are_told_apart_at_the_calibrated_threshold(signature, work, writers):
    sets = ["--enroll", f"{writers}/train", "--data", f"{writers}/test"]
    scores = json.loads(signature("evaluate", *sets, "--json").stdout)
    summary = json.loads((work / "run/summary.json").read_text())
    assert scores["threshold"] == pytest.approx(summary["threshold"]) and summary["bytes_up"]
    assert scores["accuracy"] > 0.85 and scores["f1"] > 0.7 and scores["false_accept_rate"] < 0.1


def test_central_calibration_holds_for_the_written_file(work, tmp_path):
    summary = train(work, tmp_path, rounds=1)
    verifier = Verifier(tmp_path / "model.fedocr")
    parts = (labelled_ink(read_labels(work / "seen" / part), False) for part in ("train", "test"))
    distances, genuine = claims(*map(verifier.embed_all, parts))
    assert summary["calibration"]["signatures"] == 8
    assert (
        np.median(distances[genuine]) < verifier.threshold < np.quantile(distances[~genuine], 0.1)
    )


def test_a_stopped_run_resumes_to_the_same_weights(work, tmp_path, monkeypatch):
    def stop_in_round_2(folder, state):
        if state.round == 2:
            raise KeyboardInterrupt
        save(folder, state)

    whole, save = train(work, tmp_path / "whole", clients=2, rounds=2), RunFolder.save_state
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(RunFolder, "save_state", stop_in_round_2)
        train(work, tmp_path / "broken", clients=2, rounds=2)
    with pytest.raises(UserError, match="fedocr signature train"):
        fedocr.simulate(out=tmp_path / "broken", resume=True)
    assert train(work, tmp_path / "broken", resume=True) == whole
    assert np.array_equal(weights_in(tmp_path / "broken"), weights_in(tmp_path / "whole"))


@pytest.fixture
def replies(monkeypatch):
    """The kind and the records of each reply that leaves a client."""
    seen = []

    def tap(message, context, inner):
        reply = inner(message, context)
        seen.append((message.metadata.message_type, *reply.content))
        return reply

    monkeypatch.setattr(faults, "simulated_faults", lambda *_: [tap])
    return seen


def test_masks_cover_the_updates_and_the_distances(work, tmp_path, replies):
    plain = train(work, tmp_path / "plain", clients=3, rounds=1)
    replies.clear()
    masked = train(work, tmp_path / "masked", clients=3, rounds=1, secure_aggregation=True)
    assert {reply[1:] for reply in replies} == {("secure",)} and ("evaluate", "secure") in replies
    np.testing.assert_allclose(*(weights_in(tmp_path / n) for n in ("plain", "masked")), atol=1e-6)
    assert masked["threshold"] == pytest.approx(plain["threshold"], abs=0.002)
    assert masked["calibration"]["signatures"] == 8


def test_a_private_run_asks_for_no_distances(work, tmp_path, replies, monkeypatch):
    made_up = server.signatures
    monkeypatch.setattr(server, "PRIVATE_WARM_STEPS", 2)
    monkeypatch.setattr(server, "signatures", lambda _, *rest: made_up(4, *rest))
    summary = train(work, tmp_path, clients=4, rounds=2, dp_epsilon=8)
    assert {reply[0] for reply in replies} == {"train"} and 7.9 < summary["epsilon"] <= 8
    assert (summary["calibrated_on"], summary["writers"]) == ("generated", None)


def test_enroll_add_and_verify(signature, work, tmp_path):
    gallery, (first, *_, last) = tmp_path / "gallery.json", read_labels(work / "new/train")
    signature("enroll", first.path, "--writer", "Zoë", "--out", gallery)
    again = ["enroll", last.path, "--writer", "Bo", "--out", gallery]
    assert "--add" in signature(*again, status=2).stderr
    assert "warning" not in signature(*again, "--add").stderr
    assert stat.S_IMODE(gallery.stat().st_mode) == 0o600

    larger = tmp_path / "larger.png"
    cv2.imwrite(str(larger), cv2.resize(cv2.imread(first.path), None, fx=6, fy=6) // 2)
    verify = ["verify", larger, "--gallery", gallery]
    found = json.loads(signature(*verify, "--json").stdout)
    assert (found["writer"], found["accepted"]) == ("Zoë", True)
    assert "rejected" in signature(*verify, "--writer", "Bo", status=1).stdout
    assert "not enrolled" in signature(*verify, "--writer", "Al", status=2).stderr
    twin = signature("enroll", larger, "--writer", "Al", "--out", gallery, "--add")
    assert "passes for another" in twin.stderr


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": "0"}, "another model"),
        ({"format": 2}, "[Uu]pgrade"),
        ({"writers": {"a": [[1, 2]]}}, "damaged"),
        ({"writers": {}}, "damaged"),
    ],
)
def test_a_gallery_that_does_not_fit_is_refused(work, tmp_path, change, cause):
    verifier, path = Verifier(work / "run/model.fedocr"), tmp_path / "gallery.json"
    scans = labelled_ink(read_labels(work / "new/test")[:2], False)
    verifier.save_gallery(path, verifier.embed_all(scans))
    assert len(verifier.load_gallery(path).writers) == 2
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(UserError, match=cause):
        verifier.load_gallery(path)


def test_verifying_needs_no_tensorflow(work):
    program = "import sys; sys.modules.update(tensorflow=None); from fedocr.cli import main; main()"
    scan = read_labels(work / "seen/train")[0]
    arguments = ["signature", "verify", "run/model.fedocr", scan.path, "--enroll", "seen/train"]
    printed = subprocess.check_output([sys.executable, "-c", program, *arguments], cwd=work)
    assert printed.decode().split("\t")[1:3] == [scan.text, "accepted"]


def test_mistakes_are_named(cli, work, tmp_path):
    with pytest.raises(UserError, match="reads no text"):
        Recognizer.load(work / "run/model.fedocr")
    with pytest.raises(UserError, match="Lower --clients to 4"):
        train(work, tmp_path, clients=5)
    done = cli("signature", "train", "--data", "seen/train", "--out", "run", status=2, cwd=work)
    assert "--overwrite" in done.stderr
