import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fedocr
from fedocr.core import cache
from fedocr.data.synth.fonts import find_fonts
from fedocr.run import start, warm_cache
from fedocr.run.warm_cache import WARM_STARTS, shared_warm_starts
from fedocr.runtime.modelfile import ModelFile

pytestmark = pytest.mark.slow
WEIGHTS = np.arange(100, dtype=np.float32)


def test_the_folder_follows_the_environment(monkeypatch, tmp_path):
    assert WARM_STARTS.folder is None
    monkeypatch.setenv("FEDOCR_CACHE", str(tmp_path))
    assert WARM_STARTS.folder == tmp_path / "warm-starts"
    monkeypatch.delenv("FEDOCR_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert WARM_STARTS.folder == tmp_path / "fedocr/warm-starts"
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert WARM_STARTS.folder == Path.home() / ".cache/fedocr/warm-starts"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDOCR_CACHE", str(tmp_path))
    WARM_STARTS.folder.mkdir()
    return WARM_STARTS.folder


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:-4], lambda b: b[:-1] + b"!", lambda b: b"", lambda b: b.replace(b"1", b"2", 1)],
)
def test_a_damaged_entry_is_a_miss(folder, damage):
    WARM_STARTS.save("a" * 64, WEIGHTS.tobytes())
    assert WARM_STARTS.load("a" * 64) == WEIGHTS.tobytes()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert WARM_STARTS.load("a" * 64) is None


def test_only_the_entry_that_was_used_longest_ago_goes(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1000)
    (folder / "mine.weights").write_bytes(bytes(2000))
    for age, name in enumerate("ab"):
        WARM_STARTS.save(name * 64, WEIGHTS.tobytes())
        os.utime(folder / f"{name * 64}.weights", (age, age))
    WARM_STARTS.load("a" * 64)
    WARM_STARTS.save("c" * 64, WEIGHTS.tobytes())
    assert sorted(path.name[0] for path in folder.iterdir()) == ["a", "c", "m"]


def test_a_cache_that_cannot_be_written_is_only_noted(tmp_path, capsys, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FEDOCR_CACHE", str(tmp_path / "file"))
    WARM_STARTS.save("a" * 64, WEIGHTS.tobytes())
    assert "FEDOCR_CACHE" in capsys.readouterr().err


def test_a_run_takes_the_same_warm_start_and_no_other(digit_lines, tmp_path, monkeypatch):
    jobs, train = [], start.warm_start
    monkeypatch.setattr(start, "warm_start", lambda *given: jobs.append(given[0]) or train(*given))
    first, second = [f.source for f in find_fonts("0") if isinstance(f.source, Path)][:2]
    font = Path(shutil.copy(first, tmp_path / "font.ttf"))
    settings = {"data": digit_lines / "train.csv", "model": "geotrnet", "fonts": [font]}
    settings |= {"warm_start_steps": 3, "rounds": 1, "local_steps": 1, "clients": 2}

    def weights(name, **changes):
        fedocr.simulate(**settings | changes, out=tmp_path / name)
        return ModelFile.load(tmp_path / name / "model.fedocr").weights

    uncached = weights("uncached")
    monkeypatch.setenv("FEDOCR_CACHE", str(tmp_path / "cache"))
    weights("stored", clients=3, strategy="fedadam", workers=1)
    assert np.array_equal(weights("cached"), uncached) and len(jobs) == 2

    def is_trained(job):
        calls = []
        warm_cache.warm_weights(job, job.initial_weights, lambda: calls.append(1) or WEIGHTS)
        return bool(calls)

    def changed(**settings):
        return replace(
            job, plan=replace(job.plan, recipe=job.plan.recipe.model_copy(update=settings))
        )

    job = jobs[0]
    assert not is_trained(job)
    assert is_trained(changed(warm_start_steps=4)) and is_trained(changed(careless=0.5))
    assert is_trained(replace(job, task=replace(job.task, seed=1)))
    shutil.copy(second, font)
    assert is_trained(job) and not is_trained(job)
    monkeypatch.setattr(cache, "_software", lambda: "newer")
    assert is_trained(job)

    stored = set(WARM_STARTS.folder.iterdir())
    onward = replace(job, init=ModelFile.load(tmp_path / "cached/model.fedocr"))
    for private in (onward, changed(words=tmp_path / "names.txt")):
        assert is_trained(private) and is_trained(private)
        with shared_warm_starts():
            assert is_trained(private) and not is_trained(private)
    assert set(WARM_STARTS.folder.iterdir()) == stored
