"""Whole runs: a server and three clients as real processes."""

import json
import stat

import numpy as np
import pytest
from deploy.federation import write_lines

from fedocr.federation.steps.masking.messages import CONFIRM, KEYS, SHARES, UNMASK
from fedocr.runtime.modelfile import ModelFile

SITES = ["attic", "cellar", "shed"]


@pytest.fixture(scope="module")
def clients(federation):
    federation.add_site("attic")
    federation.add_site("cellar")
    federation.command("client", "keygen", "--out", "shed.key")
    federation.add_site("shed", "--public-key", "shed.key.pub")
    for name in SITES:  # Later runs here are too short to learn anything.
        (federation.path / f"{name}.site").mkdir()
        (federation.path / f"{name}.site/policy.toml").write_text('install = "always"\n')
    federation.serve()
    started = {name: federation.client(name) for name in SITES[:2]}
    started["shed"] = federation.client("shed", "--key", "shed.key")
    return {name: client.says("Connected") for name, client in started.items()}


def summary_of(federation, out):
    return json.loads((federation.path / out / "summary.json").read_text())


def report_of(federation, out):
    return (federation.path / out / "report.html").read_text()


def test_three_sites_train_a_model_and_each_stores_it(federation, clients):
    path = federation.path
    test = write_lines(path / "test", 50, seed=1)
    options = ("--local-steps", 25, "--learning-rate", 0.01, "--strategy", "fedavg", "--quorum", 3)
    federation.run("plain", "--rounds", 5, "--test", test, *options).ends()

    summary, rounds = summary_of(federation, "plain"), federation.json_lines("plain/rounds.jsonl")
    assert summary["rounds"] == 5 and summary["calibrated_on"] > 0
    assert summary["test"]["line_accuracy"] > 0.8
    assert [record["participants"] for record in rounds] == [SITES] * 5
    assert all((path / "plain" / name).exists() for name in ("report.html", "recipe.toml"))

    trained, logged = ModelFile.load(path / "plain/model.fedocr"), 0
    for site in SITES:
        stored = path / f"{site}.site/model.fedocr"
        assert np.array_equal(ModelFile.load(stored).weights, trained.weights)
        assert ModelFile.load(stored).doubt == trained.doubt
        assert ModelFile.load(stored).spec.grey == trained.spec.grey == "contrast"
        entries = federation.json_lines(f"{site}.site/audit.jsonl")
        assert [e["round"] for e in entries if e["kind"] == "train"] == [1, 2, 3, 4, 5]
        logged += sum(entry["bytes"] for entry in entries if entry["round"])
    assert logged == summary["bytes_up"]
    scores = federation.result("evaluate", stored, "--data", test)
    assert scores["line_accuracy"] == summary["test"]["line_accuracy"]
    assert "intact: 14 messages" in federation.command("client", "audit", "shed.bundle")

    status = federation.status()
    assert status["run"] | {"out": ""} == {"out": "", "round": 5, "rounds": 5, "state": "finished"}
    assert [(site["name"], site["state"]) for site in status["sites"]] == [
        (site, "online") for site in SITES
    ]
    assert all(site["last_contact"] for site in status["sites"])


def test_keys_are_for_their_owner_alone(federation, clients):
    secrets = [*federation.path.rglob("*.key"), *federation.path.glob("*.bundle")]
    assert len(secrets) == 9
    assert {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}
    assert b"PRIVATE KEY" not in (federation.path / "shed.bundle").read_bytes()


def test_a_private_masked_and_pruned_run_and_its_budget(federation, clients):
    private = ("--dp-epsilon", 8, "--secure-aggregation", "--rounds", 2, "--prune", 0.7)
    federation.run("private", *private, "--clients-per-round", 3).ends()
    summary = summary_of(federation, "private")
    assert 7 < summary["epsilon"] <= 8
    last = federation.json_lines("private/rounds.jsonl")[-1]
    assert last["participants"] == SITES
    assert last["bytes_up"] < 0.5 * len(SITES) * 4 * summary["parameters"]
    stored = ModelFile.load(federation.path / "attic.site/model.fedocr")
    assert np.mean(stored.weights == 0) == pytest.approx(0.7, abs=0.03)

    entries = federation.json_lines("attic.site/audit.jsonl")
    run = [entry["run"] for entry in entries if entry["kind"] == "train"][-1]
    entries = [entry for entry in entries if entry["run"] == run]
    assert [entry["kind"] for entry in entries] == [KEYS, SHARES, "train", UNMASK] * 2
    assert entries[2]["fields"] == ["secure.words"]

    # The ledger is the federation's, so a new folder does not get a new budget.
    assert "budget" in federation.run("again", *private).ends(2)


def test_another_model_trains_only_once_it_is_approved(federation, clients):
    options = ("--rounds", 1, "--model-options", "units=8", "--quorum", 1)
    output = federation.run("other", *options).ends(1)
    error = output.partition("no client took part (3 of 3: ")[2]
    assert "is not approved" in error and "--quorum" not in error
    assert "is not approved" in clients["attic"].output
    assert federation.status()["run"]["state"] == "failed"

    (offered,) = (federation.folder / "models").iterdir()
    federation.command("client", "approve", "attic.bundle", offered, "--hash", "0" * 64, status=2)
    federation.command("client", "approve", "attic.bundle", offered)
    federation.run("other", "--resume").ends()
    (record,) = federation.json_lines("other/rounds.jsonl")
    assert record["participants"] == ["attic"]
    assert ModelFile.load(federation.path / "attic.site/model.fedocr").spec.options["units"] == 8


def test_sites_pin_a_roster_and_a_masked_run_is_signed_and_scored(federation, clients):
    """It comes last, as the sites then answer nothing unmasked."""
    for site in SITES:
        federation.command("client", "identity", f"{site}.bundle")
    roster = federation.result("server", "roster", *(f"{s}.site/{s}.identity" for s in SITES))
    for site in SITES:
        pin = (federation.folder / "roster.json", "--pin", roster["fingerprint"])
        federation.command("client", "roster", f"{site}.bundle", *pin)
    options = ("--rounds", 1, "--secure-aggregation")
    assert "line accuracy at the sites" in federation.run("signed", *options).ends()

    summary = summary_of(federation, "signed")
    (record,) = federation.json_lines("signed/rounds.jsonl")
    assert record["participants"] == SITES and record["scored"] == [SITES] * 3
    assert summary["start"] == record["start"] and 'alt="Accuracy"' in report_of(
        federation, "signed"
    )
    assert summary["privacy"]["signed_masks"] and summary["calibrated_on"] > 0
    entries = federation.json_lines("shed.site/audit.jsonl")
    assert [entry["kind"] for entry in entries].count(CONFIRM) == 4


def test_sites_that_demand_masks_are_scored_only_as_a_sum(federation, clients):
    found = federation.result("server", "evaluate", "plain/model.fedocr")
    assert found["masked"]["line_accuracy"] == found["line_accuracy"] > 0.5
    assert [site["lines"] for site in found["sites"]] == [None] * 3


def test_the_evidence_of_all_these_runs_agrees_with_the_logs(federation, clients):
    federation.command("server", "evidence")
    found = federation.result("verify", "evidence.zip", *(f"{site}.bundle" for site in SITES))
    assert found["verified"] and all(run["claimed"] for run in found["runs"])
