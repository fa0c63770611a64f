import json

import pytest

from fedocr.core.errors import UserError
from fedocr.deploy.device.audit import AuditLog, BrokenChain, Departure, verified_entries


@pytest.fixture
def path(tmp_path):
    log = AuditLog(tmp_path / "audit.jsonl")
    for number in range(1, 5):
        log.record(Departure("1", number, "train", 100, "ab" * 32, refusal="\x1b[2J", trained=True))
    return log.path


@pytest.mark.parametrize(
    ("tamper", "line"),
    [
        (lambda rows: [rows[0], rows[1].replace('"bytes": 100', '"bytes": 1'), *rows[2:]], 2),
        (lambda rows: rows[1:], 1),
        (lambda rows: rows[:2] + rows[3:], 3),
        (lambda rows: [rows[0], rows[2], rows[1], rows[3]], 2),
        (lambda rows: [*rows, rows[3]], 5),
        (lambda rows: [rows[0], "[]\n"], 2),
    ],
)
def test_tampering_is_found_at_its_line(path, tamper, line):
    path.write_text("".join(tamper(path.read_text().splitlines(keepends=True))))
    with pytest.raises(BrokenChain, match=f"audit.jsonl:{line}:"):
        list(verified_entries(path))
    with pytest.raises(UserError):
        AuditLog(path)


def test_the_chain_goes_on_after_a_power_cut_during_a_write(path):
    whole = path.read_bytes()
    path.write_bytes(whole + b'{"format": 1, "ind')
    AuditLog(path).record(Departure("1", 5, "train", 1, ""))
    assert path.read_bytes().startswith(whole)
    assert [entry["round"] for entry in verified_entries(path)] == [1, 2, 3, 4, 5]


def test_the_command_prints_text_and_finds_a_shortened_log_by_its_head(path, cli):
    assert "\\x1b[2J" in cli("client", "audit", path).stdout
    rows = path.read_text().splitlines(keepends=True)
    head = json.loads(rows[-1])["hash"]
    cli("client", "audit", path.parent, "--head", head)
    path.write_text("".join(rows[:-1]))
    assert "cut short" in cli("client", "audit", path, "--head", head, status=1).stderr
