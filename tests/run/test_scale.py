"""Streaming, compressed uploads, sweeps and comparisons, through whole runs."""

import json
import tracemalloc
from statistics import fmean, stdev

import numpy as np
import pytest

import fedocr
from fedocr import RunError, UserError
from fedocr.federation.server.round import Round
from fedocr.run.folder import RunFolder
from fedocr.runtime.modelfile import ModelFile


def weights(out):
    return ModelFile.load(out / "model.fedocr").weights


def interrupt_before_checkpoint(monkeypatch, is_wanted):
    real = RunFolder.save_state

    def save(folder, state):
        if is_wanted(folder, state):
            monkeypatch.setattr(RunFolder, "save_state", real)
            raise KeyboardInterrupt
        real(folder, state)

    monkeypatch.setattr(RunFolder, "save_state", save)


def test_a_round_holds_far_fewer_updates_than_it_has_clients(onward, tmp_path, monkeypatch):
    real, peaks = Round.play, []

    def measured(*arguments):
        tracemalloc.start()
        result = real(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return result

    monkeypatch.setattr(Round, "play", measured)
    onward |= {"clients": 300, "clients_per_round": 300, "rounds": 1, "local_steps": 1}
    summary = fedocr.simulate(**onward, workers=1, out=tmp_path)
    assert peaks[0] < summary["bytes_up"] / 5


@pytest.mark.parametrize(("compression", "times"), [("int8", 3.8), ("topk", 20), ("sign", 25)])
def test_compressed_rounds_still_learn(onward, tmp_path, compression, times):
    onward |= {"init": None, "model": "geotrnet", "warm_start_steps": 0, "compression": compression}
    summary = fedocr.simulate(**onward | {"rounds": 14, "local_steps": 10}, out=tmp_path)
    assert summary["bytes_up"] < 14 * 4 * 4 * summary["parameters"] / times
    assert summary["test"]["char_accuracy"] > 0.5  # Guessing gives 0.1.


def test_residuals_are_resumed_exactly_and_then_removed(onward, tmp_path, monkeypatch):
    onward |= {"compression": "topk", "rounds": 6, "clients_per_round": 3}
    fedocr.simulate(**onward, out=tmp_path / "whole")
    interrupt_before_checkpoint(monkeypatch, lambda _, state: state.round == 4)
    with pytest.raises(KeyboardInterrupt):
        fedocr.simulate(**onward, out=tmp_path / "broken")
    assert 4 < len(list(tmp_path.glob("broken/residuals/*/*"))) <= 8
    fedocr.simulate(resume=True, out=tmp_path / "broken")
    assert np.array_equal(weights(tmp_path / "whole"), weights(tmp_path / "broken"))
    assert not (tmp_path / "broken/residuals").exists()


def test_signs_combine_with_differential_privacy(onward, tmp_path):
    summary = fedocr.simulate(**onward, compression="sign", dp_epsilon=8, out=tmp_path)
    assert summary["epsilon"] <= 8 and summary["bytes_up"] < summary["bytes_down"] / 25


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"compression": "sign", "secure_aggregation": True}, "masked words"),
        ({"compression": "topk", "dp_epsilon": 8}, "later ones"),
        ({"compression": "int8", "dp_epsilon": 8, "dp_clip_quantile": 0.5}, "norms"),
        ({"topk_share": 0.1}, "no effect"),
        ({"engine": "local", "ray_address": "127.0.0.1:1"}, "is for --engine ray"),
        ({"sweep": {"strategy": ["fedavg", "fedbest"]}}, "no strategy"),
        ({"sweep": {"seed": [1, 1]}}, "different values"),
        ({"sweep": {"colour": [1]}}, "colour is not"),
        ({"sweep": {"seed": [*range(50)], "rounds": [*range(50)]}}, "at most 1000"),
        ({"sweep": {"seed": [0, 1]}, "data": "missing.csv"}, "missing.csv"),
    ],
)
def test_what_cannot_work_is_refused_and_leaves_nothing(tmp_path, settings, cause):
    with pytest.raises(UserError, match=cause):
        fedocr.simulate(**settings, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_bad_value_in_a_sweep_is_named_by_its_line(cli, tmp_path):
    (recipe := tmp_path / "sweep.toml").write_text("clients = 3\n[sweep]\nalpha = [0.1, -1]\n")
    assert "sweep.toml:2: sweep: for alpha" in cli("simulate", recipe, status=2).stderr


def test_a_sweep_resumes_and_ends_in_the_table_that_compare_gives(
    cli, onward, tmp_path, monkeypatch
):
    (recipe := tmp_path / "sweep.toml").write_text(
        '[sweep]\nstrategy = ["fedavg", "fedadam"]\nseed = [0, 1]\nrounds = [1, 2]\n'
    )
    onward |= {"init": None, "model": "geotrnet", "warm_start_steps": 40, "split": "dirichlet"}
    out = tmp_path / "out"
    interrupt_before_checkpoint(
        monkeypatch, lambda f, state: (f.path.name, state.round) == ("3", 2)
    )
    with pytest.raises(KeyboardInterrupt):
        fedocr.simulate(recipe, **onward, out=out)  # Its `rounds` takes that axis away.
    with pytest.raises(UserError, match="already holds"):
        fedocr.simulate(recipe, **onward, out=out)
    written = (out / "sweep/1/model.fedocr").stat().st_mtime_ns
    rows = fedocr.simulate(resume=True, out=out)["comparison"]
    assert (out / "sweep/1/model.fedocr").stat().st_mtime_ns == written

    assert [row["settings"] for row in rows] == [{"strategy": "fedavg"}, {"strategy": "fedadam"}]
    summaries = [json.loads((out / f"sweep/{n}/summary.json").read_text()) for n in (2, 4)]
    scores = [summary["test"]["char_accuracy"] for summary in summaries]
    assert rows[1]["char_accuracy"] == {"mean": fmean(scores), "sd": stdev(scores)}
    fedocr.simulate(**onward, strategy="fedadam", out=tmp_path / "alone")
    assert np.array_equal(weights(tmp_path / "alone"), weights(out / "sweep/2"))

    table = cli("compare", *sorted(out.glob("sweep/*")), out, "--out", tmp_path / "again").stdout
    assert table == (out / "comparison.txt").read_text() and "±" in table
    assert (tmp_path / "again/comparison.png").read_bytes() == (out / "comparison.png").read_bytes()
    assert "already exists" in cli("compare", out, "--out", tmp_path / "again", status=2).stderr
    assert "not a finished run" in cli("compare", tmp_path, status=2).stderr
    (out / "sweep/1/summary.json").write_text("[")
    assert "summary.json is damaged" in cli("compare", out, status=2).stderr


def test_a_sweep_goes_on_after_a_failed_run_and_then_fails(onward, tmp_path):
    with pytest.raises(RunError, match="1 of 2 runs failed"):
        sweep = {"fault": ["nan", "labels"]}
        fedocr.simulate(**onward, faulty_clients=4, sweep=sweep, out=tmp_path)
    (row,) = json.loads((tmp_path / "comparison.json").read_text())["rows"]
    assert row["runs"] == [str(tmp_path / "sweep/2")]
