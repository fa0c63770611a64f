import json
import shutil
import signal
import subprocess
import sys
import time

import cv2
import numpy as np
import pytest

import fedocr
from fedocr import RunError, UserError
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels, write_labels
from fedocr.report.comparison import Comparison
from fedocr.runtime.modelfile import ModelFile
from fedocr.simulation.comparing import load_run
from fedocr.training.state import RunState


def weights(out):
    return ModelFile.load(out / "model.fedocr").weights


def history(out):
    return [json.loads(line) for line in (out / "rounds.jsonl").read_text().splitlines()]


def flags(settings):
    return [word for k, v in settings.items() for word in (f"--{k.replace('_', '-')}", str(v))]


def test_a_run_learns_and_leaves_its_outputs(trained):
    summary, rounds = json.loads((trained / "summary.json").read_text()), history(trained)
    assert summary["rounds"] == len(rounds) == 8 and summary["epsilon"] is None
    assert rounds[-1]["loss"] < rounds[0]["loss"]
    assert rounds[-1]["test"]["line_accuracy"] == summary["test"]["line_accuracy"] > 0.9
    assert rounds[-1]["held_out_accuracy"] > 0.8 and len(rounds[-1]["clients"]) > 1
    assert summary["start"]["test"]["line_accuracy"] < summary["test"]["line_accuracy"]
    assert summary["start"]["held_out_accuracy"] == rounds[0]["start"]["held_out_accuracy"]
    assert sum("clients" in record for record in rounds) == 8
    assert 1 < summary["bytes_up"] / (8 * 3 * 4 * summary["parameters"]) < 1.02


@pytest.mark.parametrize("trainer", ["litert", "keras"])
def test_weights_follow_the_seed_and_not_the_workers_or_the_test_set(onward, tmp_path, trainer):
    onward |= {"trainer": trainer, "warm_start_steps": 5, "dropout": 0.2, "clients_per_round": 3}
    fedocr.simulate(**onward, workers=1, out=tmp_path / "a")
    fedocr.simulate(**onward | {"test": None}, workers=3, out=tmp_path / "b")
    fedocr.simulate(**onward, seed=1, out=tmp_path / "c")
    assert np.array_equal(weights(tmp_path / "a"), weights(tmp_path / "b"))
    assert not np.array_equal(weights(tmp_path / "a"), weights(tmp_path / "c"))


def test_interrupted_and_killed_runs_resume_to_the_same_weights(cli, onward, tmp_path):
    onward |= {"rounds": 24, "strategy": "fedadam", "dropout": 0.2, "rehearsal": 0.2, "prune": 0.3}
    fedocr.simulate(**onward, out=tmp_path / "whole")
    out, reached = tmp_path / "broken", 0
    for stop in (signal.SIGINT, signal.SIGKILL):
        command = [sys.executable, "-m", "fedocr", "simulate", *flags(onward), "--out", out]
        run = subprocess.Popen(
            [*command, "--resume"],
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while not (out / "rounds.jsonl").exists() or len(history(out)) < reached + 3:
            assert run.poll() is None, run.stderr.read()
            time.sleep(0.01)
        run.send_signal(stop)
        assert b"Traceback" not in run.communicate()[1] and run.returncode
        reached = len(history(out))
    assert reached < 24
    done = cli("simulate", "--out", out, "--resume")
    assert np.array_equal(weights(out), weights(tmp_path / "whole"))
    assert [record["round"] for record in history(out)] == list(range(1, 25))
    known = (
        "round ",
        "Resuming",
        "300 lines",
        "4 clients",
        "Exporting",
        str(onward["data"].parent),
    )
    assert [line for line in done.stderr.splitlines() if not line.startswith(known)] == []


def test_a_run_is_never_overwritten_or_resumed_differently(onward, digit_lines, tmp_path):
    labels, out = tmp_path / "labels.csv", tmp_path / "run"
    write_labels(labels, read_labels(digit_lines / "train.csv"))
    fedocr.simulate(**onward | {"data": labels}, out=out)
    before = weights(out)
    with pytest.raises(UserError, match="--overwrite"):
        fedocr.simulate(**onward, out=out)
    with pytest.raises(UserError, match="--seed is 5"):
        fedocr.simulate(out=out, resume=True, seed=5)
    with pytest.raises(UserError, match="gone.csv"):
        fedocr.simulate(data=tmp_path / "gone.csv", out=out, overwrite=True)
    write_labels(labels, read_labels(labels)[1:])
    with pytest.raises(UserError, match="have changed"):
        fedocr.simulate(out=out, resume=True)
    assert np.array_equal(weights(out), before)


def test_rounds_short_of_the_quorum_change_nothing_and_end_the_run(onward, tmp_path):
    with pytest.raises(RunError, match="quorum"):
        fedocr.simulate(**onward, dropout=0.95, quorum=4, out=tmp_path)
    state = RunState.load(tmp_path / "checkpoint.npz")
    assert np.array_equal(state.weights, weights(onward["init"].parent))
    assert "dropped out" in state.history[0]["absent"].values()


def test_baselines_and_the_feature_split(onward, tmp_path):
    asked = {"baselines": True, "alone": True, "personal": True}
    summary = fedocr.simulate(**onward, **asked, split="feature", out=tmp_path)
    assert summary["baselines"]["centralized"]["line_accuracy"] > 0.7
    assert len(summary["baselines"]["alone"]["clients"]) == 4
    alone = summary["alone"]
    assert alone["scored_on"] == "held_out" and alone["lines"] == 4 * 7
    assert min(alone["start"], alone["alone"], alone["together"]) > 0.5
    personal = summary["personal"]
    assert personal["together"] == alone["together"] and personal["personal"] > 0.5
    assert personal["clients"].keys() == alone["clients"].keys()
    (row,) = Comparison.of([load_run(tmp_path)]).to_json()
    assert (row["alone"]["mean"], row["personal"]["mean"]) == (alone["alone"], personal["personal"])
    public = (tmp_path / "report-public.html").read_text()
    assert "alone" not in public and "personal" not in public


def test_a_personal_model_learns_what_only_its_client_has(onward, digit_lines, tmp_path):
    """This client calls every 1 a 7, and no round has told the shared model."""
    lines = [
        (cv2.imread(sample.path), sample.text.replace("1", "7"))
        for sample in read_labels(digit_lines / "train.csv")
    ]
    onward |= {"data": lines, "clients": 1, "rounds": 0, "local_steps": 25, "holdout": 0.3}
    personal = fedocr.simulate(**onward, personal=True, out=tmp_path)["personal"]
    assert personal["personal"] > personal["together"] + 0.1


def test_init_extends_the_alphabet_and_keeps_what_was_learned(onward, digit_lines, tmp_path):
    samples = read_labels(digit_lines / "train.csv")
    write_labels(tmp_path / "labels.csv", [*samples, Sample(samples[0].path, "A.")])
    settings = {"data": tmp_path / "labels.csv", "test": onward["test"], "init": onward["init"]}
    summary = fedocr.train(**settings, rounds=0, out=tmp_path / "run")
    assert ModelFile.load(tmp_path / "run" / "model.fedocr").spec.alphabet == "0123456789.A"
    assert summary["test"]["line_accuracy"] > 0.9


def test_a_crnn_learns_lines_of_any_length_from_random_weights(cli, tmp_path):
    cli(
        "data",
        "synth",
        "--out",
        tmp_path / "d",
        "--count",
        300,
        "--alphabet",
        "01",
        "--length",
        "1-3",
    )
    summary = fedocr.train(
        data=tmp_path / "d", warm_start_steps=0, rounds=4, local_steps=60, out=tmp_path / "run"
    )
    assert (summary["model"], summary["test_source"]) == ("crnn", "held_out")
    assert summary["test"]["line_accuracy"] > 0.8


def test_a_built_wheel_simulates_outside_the_checkout(request, tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, request.config.rootpath], check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path, "zip")
    program = "import fedocr.cli; print(fedocr.__file__); fedocr.cli.main()"
    quick = [
        "--model",
        "geotrnet",
        "--warm-start-steps",
        "2",
        "--rounds",
        "1",
        "--local-steps",
        "1",
    ]
    command = [sys.executable, "-c", program, "simulate", *quick]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.startswith(str(tmp_path))
    assert len(list(tmp_path.glob("runs/*/samples/*.png"))) == 5
