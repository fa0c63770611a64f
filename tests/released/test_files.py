"""The files that the release wrote still open, and mean what they meant."""

import json
import zipfile

import cv2
import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from released.common import FILES, command, json_lines, key_paths, load
from released.surface import json_output

from fedocr import Recognizer
from fedocr.runtime.flatbuffer import pack, unpack

MODELS = load(FILES / "expected/models.json")
CONFIDENCE = {"int8": 0.05, "binary": 0.01, "squeezedtext": 0.01}
"""Relative tolerances: in these, another CPU's rounding can move a value by a whole level."""


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "squeezedtext")) for n in MODELS]
)
def test_a_model_reads_as_it_did(name):
    recognizer = Recognizer.load(FILES / f"models/{name}.fedocr")
    for image, recorded in MODELS[name]["readings"].items():
        reading = recognizer.read(FILES / image)
        assert reading.text == recorded["text"]
        tolerance = CONFIDENCE.get(name, 1e-4)
        assert reading.confidence == pytest.approx(recorded["confidence"], rel=tolerance)
        for box, was in zip(reading.boxes or (), recorded["boxes"] or (), strict=True):
            confidence = pytest.approx(was["confidence"], rel=tolerance)
            assert {key: getattr(box, key) for key in was} == was | {"confidence": confidence}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_described_as_it_was(name):
    found = json.loads(command("info", FILES / f"models/{name}.fedocr", "--json"))
    recorded = MODELS[name]["info"]
    assert {key: found[key] for key in recorded} == pytest.approx(recorded)


def test_an_export_is_the_same_and_reads_by_its_own_description(files):
    command("export", "models/float.fedocr", "--out", "again.tflite")
    again, old = ((files / name).read_bytes() for name in ("again.tflite", "export/float.tflite"))
    assert pack(unpack(again)) == pack(unpack(old))  # Packing drops the tensors' names.
    described = load(files / "export/float.json")
    assert load(files / "again.json").items() >= described.items()

    graph = Interpreter("export/float.tflite")
    graph.allocate_tensors()
    (source,), (result,) = graph.get_input_details(), graph.get_output_details()
    for image, recorded in MODELS["float"]["readings"].items():
        pixels = cv2.imread(image, cv2.IMREAD_GRAYSCALE).astype(np.float32) / 255
        pixels = (pixels - pixels.mean()) / (pixels.std() + described["noise_floor"])
        graph.set_tensor(source["index"], pixels[None, :, :, None])
        graph.invoke()
        rows = graph.get_tensor(result["index"])
        text = "".join(described["alphabet"][best - 1] for best in rows[0].argmax(1) if best)
        assert text == recorded["text"]


def test_a_gallery_gives_the_same_verdicts(files):
    recorded = load(files / "expected/signature.json")
    scans = [verdict["path"] for verdict in recorded]
    flags = "--gallery", "signature/gallery.json", "--writer", "writer0", "--json"
    printed = command("signature", "verify", "signature/model.fedocr", *scans, *flags, status=1)
    assert {verdict["accepted"] for verdict in recorded} == {True, False}
    for found, verdict in zip(json_lines(printed), recorded, strict=True):
        distance = pytest.approx(verdict["distance"], abs=1e-4)
        assert {key: found[key] for key in verdict} == verdict | {"distance": distance}


def test_a_gallery_can_be_extended(files):
    gallery, scan = files / "signature/gallery.json", "signature/scans/1-0.png"
    before, model = load(gallery)["writers"], "signature/model.fedocr"
    command("signature", "enroll", model, scan, "--writer", "new", "--out", gallery, "--add")
    after = load(gallery)["writers"]
    assert after.keys() == {*before, "new"}
    for writer, vectors in before.items():
        np.testing.assert_allclose(after[writer], vectors, atol=2e-6)


@pytest.mark.slow
def test_a_signature_run_is_replaced_only_on_request_and_keeps_its_keys(files):
    keys = key_paths(load(files / "signature/summary.json"))
    train = "signature", "train", "--data", "signature/scans/train.csv", "--out", "signature"
    flags = "--clients", 2, "--rounds", 1, "--workers", 1, "--json"
    command(*train, *flags, status=2)
    printed = json.loads(command(*train, *flags, "--overwrite"))
    summary = load(files / "signature/summary.json")
    assert summary["rounds"] == 1
    assert key_paths(summary) >= keys
    assert key_paths(printed) >= {*keys, "out"}


def test_a_finished_run_compares_as_it_did(files):
    (found,) = json.loads(command("compare", "runs/finished", "--json"))["comparison"]
    (recorded,) = load(files / "expected/finished.json")["compare"]["comparison"]
    assert {key: found[key] for key in recorded} == recorded


def test_a_servers_folder_keeps_its_sites_and_its_last_run(files):
    (status,) = json_output("server status", files)
    sites = {site["name"]: (site["state"], bool(site["last_contact"])) for site in status["sites"]}
    assert sites == {
        "kitchen": ("offline", True),
        "garage": ("offline", True),
        "attic": ("revoked", False),
    }
    assert (status["address"], status["run"]["state"]) == ("127.0.0.1:8443", "finished")

    command("server", "revoke", "garage", "--dir", "server")
    (status,) = json_output("server status", files)
    assert [site["state"] for site in status["sites"]] == ["offline", "revoked", "revoked"]


def test_a_new_site_joins_the_federation_of_the_old_ones(files):
    command("server", "add-site", "kitchen", "--dir", "server", status=2)
    command("server", "add-site", "cellar", "--dir", "server")
    with zipfile.ZipFile("site/kitchen.bundle") as old, zipfile.ZipFile("cellar.bundle") as new:
        assert set(new.namelist()) >= set(old.namelist())
        for member in ("ca.crt", "task.fedocr"):
            assert new.read(member) == old.read(member)
        before, after = (json.loads(bundle.read("bundle.json")) for bundle in (old, new))
    assert after.keys() >= before.keys()
    for key in ("format", "server", "training_hash"):
        assert after[key] == before[key]


def test_a_bundle_opens_and_a_model_keeps_its_training_hash(files):
    digest = MODELS["float"]["info"]["training_hash"]
    approve = "client", "approve", "site/kitchen.bundle", "models/float.fedocr"
    assert "kitchen" in command(*approve, "--hash", digest)
    command(*approve, "--hash", "0" * 64, status=2)


def test_an_audit_log_verifies_until_it_is_changed(files):
    log = files / "site/audit.jsonl"
    entries = json_lines(log.read_text())
    printed = command("client", "audit", log, "--head", entries[-1]["hash"], "--json")
    assert json_lines(printed) == entries
    log.write_text(log.read_text().replace('"trained": true', '"trained": false', 1))
    command("client", "audit", log, status=1)
