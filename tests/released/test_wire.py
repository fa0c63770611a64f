"""A device answers the released server's requests as the released device did."""

import numpy as np
import pytest
from flwr.app import Context, Message, RecordDict
from released.common import FILES, command, json_lines, load, model_weights
from released.internals import assume_identity, parse

from fedocr import Recognizer
from fedocr.deploy.flower_app import client

WIRE = load(FILES / "wire/index.json")
TOLERANCE = 2e-5
BLOCK = 512
"""Compressed values that share a scale."""


def stored(name):
    return parse((FILES / "wire" / name).read_bytes())


@pytest.fixture
def ask(files):
    """Hands a recorded request to a device with the released bundle, policy and audit log."""
    config = {"bundle": "site/kitchen.bundle", "dir": "site", "data": "lines/train.csv"}
    context = Context(1, 2, config, RecordDict(), {})
    assume_identity(1, 1)

    def send(entry):
        message = Message(stored(entry["request"]), 2, entry["type"], group_id=entry["group"])
        return client(message, context)

    return send


def answer(ask, entry):
    """The reply and the recorded one. The reply may hold more."""
    reply, recorded = ask(entry), stored(entry["reply"])
    assert not reply.has_error(), reply.error.reason
    for name, record in recorded.items():
        assert type(reply.content[name]) is type(record)
        assert reply.content[name].keys() >= record.keys()
    return reply.content, recorded


def floats(packed):
    return np.frombuffer(packed, "<f4")


def decoded(packed, compression, request):
    """As the released server decodes an update."""
    size = len(floats(request["weights"]))
    count = int(np.ceil(request["share"] * size)) if compression == "topk" else size
    start = 4 * -(-count // BLOCK)
    scales, rest = floats(packed[:start]).repeat(BLOCK)[:count], packed[start:]
    if compression == "sign":
        assert len(rest) == -(-size // 8)
        return scales * (2.0 * np.unpackbits(np.frombuffer(rest, np.uint8), count=size) - 1)
    values = scales * np.frombuffer(rest[:count], np.int8)
    if compression == "int8":
        assert len(rest) == size
        return values
    gaps, change = np.frombuffer(rest[count:], np.uint8).astype(int), np.zeros(size)
    change[np.cumsum(np.where(gaps, gaps, 255))[gaps > 0] - 1] = values
    return change


@pytest.mark.parametrize("name", ["train", "pruned", "clipped", "private"])
def test_an_update_is_the_same(ask, name):
    (entry,) = WIRE[name]
    reply, recorded = answer(ask, entry)
    change = floats(recorded["update"]["change"])
    assert np.abs(change).max() > 200 * TOLERANCE
    np.testing.assert_allclose(floats(reply["update"]["change"]), change, 0, TOLERANCE)
    metrics = dict(recorded["metrics"])
    assert {key: reply["metrics"][key] for key in metrics} == pytest.approx(metrics, rel=1e-4)
    if name == "private":
        assert dict(reply["metrics"]) == {"examples": 1}


@pytest.mark.parametrize("name", ["int8", "sign", "topk"])
def test_a_compressed_update_is_the_same(ask, name):
    for entry in WIRE[name]:  # The second round of top-k adds what the first left out.
        request = stored(entry["request"])["request"]
        replies = answer(ask, entry)
        found, recorded = (decoded(each["update"]["coded"], name, request) for each in replies)
        assert np.abs(recorded).max() > 100 * TOLERANCE
        assert replies[0]["update"]["change"] == replies[1]["update"]["change"]
        # Another CPU may round a few values to the next level.
        differing = np.abs(found - recorded) > TOLERANCE
        assert differing.sum() <= 0.02 * np.count_nonzero(recorded)


def test_a_score_is_the_same(ask):
    reply, recorded = answer(ask, *WIRE["evaluate"])
    assert recorded["metrics"]["right"] > 0
    assert dict(reply["metrics"]).items() >= dict(recorded["metrics"]).items()


def test_a_finished_model_is_installed(ask, files):
    (entry,) = WIRE["install"]
    answer(ask, entry)
    sent = floats(stored(entry["request"])["request"]["weights"])
    np.testing.assert_array_equal(model_weights(files / "site/model.fedocr"), sent)
    assert Recognizer.load("site/model.fedocr").read("lines/41.png").text == "420"


def test_keys_for_secure_aggregation_have_the_same_form(ask):
    reply, recorded = answer(ask, *WIRE["secure-keys"])
    found, recorded = reply["secure"], recorded["secure"]
    assert found["least_cohort"] == recorded["least_cohort"]
    assert len(found["keys"]) == len(recorded["keys"])
    assert found["keys"] != recorded["keys"]


def test_an_unknown_kind_of_message_is_refused(ask):
    (entry,) = WIRE["unknown-kind"]
    error = ask(entry).error
    assert error.code == entry["error"]["code"]
    assert "does not know" in error.reason


def test_the_policy_refuses_the_same_request(ask, files):
    (entry,) = WIRE["over-policy"]
    error = ask(entry).error
    assert {"code": error.code, "reason": error.reason} == entry["error"]
    (files / "site/policy.toml").unlink()
    assert ask(entry).has_content()


def test_the_audit_log_goes_on_and_its_rounds_still_count(ask, files):
    before = json_lines((files / "site/audit.jsonl").read_text())
    policy, limit = files / "site/policy.toml", 1 + sum(entry["trained"] for entry in before)
    policy.write_text(policy.read_text().replace("max_rounds = 100", f"max_rounds = {limit}"))
    assert ask(*WIRE["train"]).has_content()
    assert f"max_rounds = {limit}" in ask(*WIRE["train"]).error.reason
    after = json_lines(command("client", "audit", "site", "--json"))
    assert after[:-2] == before
    assert [entry["trained"] for entry in after[-2:]] == [True, False]
