"""Runs reach the weights that the release reached."""

import json

import numpy as np
import pytest
from released.common import command, json_lines, key_paths, load, model_weights, run_keys

import fedocr

pytestmark = pytest.mark.slow

TOLERANCE = 2e-5
"""For each weight. Other kernels and instruction sets move one by about 1e-7."""


def assert_keys_kept(found, recorded):
    for name, keys in recorded.items():
        assert not set(keys) - set(found[name]), name


def assert_as_released(files, name, folder, start):
    weights = model_weights(folder / "model.fedocr")
    np.testing.assert_allclose(weights, np.load(files / f"expected/{name}.npy"), 0, TOLERANCE)
    assert np.abs(weights - start).max() > 200 * TOLERANCE
    recorded = load(files / f"expected/{name}.json")
    rounds = json_lines((folder / "rounds.jsonl").read_text())
    assert [record["participants"] for record in rounds] == recorded["participants"]
    # While every update is clipped, the weights do not show how the clip norm adapts.
    norms = [record["clip_norm"] for record in rounds if "clip_norm" in record]
    assert norms == pytest.approx(recorded["clip_norms"], rel=1e-4)
    epsilon = recorded["epsilon"] and pytest.approx(recorded["epsilon"], rel=1e-4)
    assert load(folder / "summary.json")["epsilon"] == epsilon
    assert_keys_kept(run_keys(folder), recorded["keys"])


@pytest.mark.parametrize("name", ["plain", "private", "masked", "topk", "pruned"])
def test_a_stopped_run_resumes_to_the_same_weights(files, name):
    folder = files / "runs" / name
    played = json_lines((folder / "rounds.jsonl").read_text())
    with np.load(folder / "checkpoint.npz") as checkpoint:
        halfway = checkpoint["weights"]
    ledger = folder / "privacy-ledger.json"
    charged = load(ledger)["runs"] if name == "private" else None

    fedocr.simulate(out=folder, resume=True)

    assert_as_released(files, f"resumed-{name}", folder, halfway)
    rounds = json_lines((folder / "rounds.jsonl").read_text())
    # Rounds that were played again would have other times.
    for found, record in zip(rounds, played, strict=False):
        assert found.items() >= record.items()
    if charged:
        spent = {run: entry["rounds"] for run, entry in load(ledger)["runs"].items()}
        assert spent == dict.fromkeys(charged, len(rounds))


@pytest.mark.parametrize("name", ["plain", "private", "masked"])
def test_a_fresh_run_reaches_the_same_weights(files, name):
    fedocr.simulate(f"fresh/{name}.toml", out="new")
    start = model_weights(files / "models/float.fedocr")
    assert_as_released(files, f"fresh-{name}", files / "new", start)


def test_a_spent_ledger_allows_no_further_run(files):
    ledger = files / "spent-ledger.json"
    before = load(ledger)
    with pytest.raises(fedocr.UserError, match="budget"):
        fedocr.simulate("fresh/private.toml", out="new", dp_ledger=ledger)
    assert load(ledger) == before


def test_a_recipe_replaces_a_finished_run_only_on_request_and_gives_its_keys(files):
    folder = files / "runs/finished"
    (folder / "release/mine.fedocr").touch()
    names = {path.relative_to(folder) for path in folder.rglob("*")}
    command("simulate", "recipe.toml", "--out", folder, status=2)

    flags = "--out", folder, "--overwrite", "--seed", 1, "--json"
    printed = json.loads(command("simulate", "recipe.toml", *flags))

    assert names <= {path.relative_to(folder) for path in folder.rglob("*")}
    assert "seed = 1" in (folder / "recipe.toml").read_text()
    found = run_keys(folder) | {"--json": key_paths(printed)}
    assert_keys_kept(found, load(files / "expected/finished.json")["keys"])
