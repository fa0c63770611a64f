import json

import numpy as np
import pytest

from fedocr import Recognizer, UserError
from fedocr.cli.demo import demo
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.simulation.demo import run
from fedocr.simulation.demo.frames import save_frames


@pytest.mark.slow
def test_the_demo_prints_three_scores_of_the_same_frames(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(run, "LABELLED", 3)
    monkeypatch.setattr(run, "HELD_OUT", 3)
    monkeypatch.setattr(run, "SETTINGS", run.SETTINGS | {"rounds": 1, "local_steps": 2})
    demo(out=tmp_path, workers=1)

    printed = capsys.readouterr().out
    summary = json.loads((tmp_path / "summary.json").read_text())
    alone, test = summary["alone"], read_labels(tmp_path / "frames/test.csv")
    assert (alone["scored_on"], alone["lines"], len(alone["clients"])) == ("test", 18, 6)
    rows = printed.splitlines()[1:4]
    assert all(
        f"{alone[k]:.1%}" in r for k, r in zip(("start", "alone", "together"), rows, strict=True)
    )
    readings = Recognizer.load(tmp_path / "model.fedocr").read_many(s.path for s in test)
    assert alone["together"] == np.mean(
        [r.text == s.text for r, s in zip(readings, test, strict=True)]
    )
    assert 0.1 < alone["start"] < 0.8  # The shipped locator finds lines that the base finds hard.
    assert 'id="alone"' in (tmp_path / "report.html").read_text()
    assert "alone" not in (tmp_path / "report-public.html").read_text()

    labels = (tmp_path / "frames/train.csv").read_text()
    with pytest.raises(UserError, match="already holds a run"):
        demo(out=tmp_path, seed=1)
    assert (tmp_path / "frames/train.csv").read_text() == labels


def test_frames_follow_the_seed_and_replace_only_their_own(tmp_path):
    def drawn(seed):
        save_frames(tmp_path, seed, 1, 1)
        return {path.name: path.read_bytes() for path in tmp_path.glob("*/*.png")}

    first = drawn(0)
    (tmp_path / "train/mine.txt").touch()
    assert len(first) == 12 and not first.keys() & drawn(1).keys() and drawn(0) == first
    assert (tmp_path / "train/mine.txt").exists()


@pytest.mark.slow
def test_a_client_is_scored_on_its_groups_test_lines_or_else_on_its_held_out_ones():
    from fedocr.simulation.alone import OwnLines

    def lines(*groups):
        return Lines.keeping((Sample("", g, g), np.zeros((2, 2), np.uint8)) for g in groups)

    clients = {"a": (lines("a"), lines("held")), "b": (lines("b"), lines())}
    own = OwnLines.of(clients, lines("b", "a", "b"))
    assert {name: part.texts for name, part in own.lines.items()} == {"a": ["a"], "b": ["b", "b"]}
    own = OwnLines.of(clients, lines("a", "stranger"))
    assert {name: part.texts for name, part in own.lines.items()} == {"a": ["held"]}
    with pytest.raises(UserError, match="Raise --holdout"):
        OwnLines.of({"b": clients["b"]}, None)
