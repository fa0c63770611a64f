"""--overwrite, kills and full disks cost the user no file."""

import json
import resource
import shutil

import numpy as np
import pytest
from PIL import Image

from fedocr.core.errors import UserError
from fedocr.core.files import together, write_atomic
from fedocr.core.images import load_image
from fedocr.data.saving import png
from fedocr.run.folder import open_run
from fedocr.run.recipe import Recipe, load_recipe
from fedocr.training.state import RunState

LINE = np.random.default_rng(0).integers(0, 255, (32, 64), np.uint8)


def contents(folder):
    """Without journals and locks."""
    files = (p for p in folder.rglob("*") if p.is_file() and not p.name.startswith((".lo", ".fed")))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")


def forget_journals(folder):
    """As the first release left its folders."""
    for journal in list(folder.rglob(".fedocr-*")):
        journal.unlink()


def play(out, *names, recipe=None, resume=False, overwrite=False, recipe_file=None):
    """What a run does to its folder, without the training."""
    with open_run(out, recipe or Recipe(), resume, overwrite, recipe_file) as (folder, recipe):
        if overwrite:
            folder.clear()
        folder.save_recipe(recipe)
        folder.save_state(RunState("", np.zeros(1), np.zeros(1)))
        for name in ("model.fedocr", "summary.json", *names):
            write_atomic(out / name, png(LINE))


@pytest.mark.parametrize("has_journal", [True, False])
def test_a_run_replaces_its_own_files_and_no_others(tmp_path, has_journal):
    own = ("samples/12345678.png", "release/int8.fedocr", "residuals/7/3.f32")
    play(tmp_path, *own, recipe=Recipe(quantize="int8"))
    mine = ("samples/a.png", "release/notes.txt", "sweep/1/x", "residuals/7/x", "comparison.txt")
    put(tmp_path, *mine, "privacy-ledger.json")
    Image.fromarray(LINE).save(tmp_path / "samples/87654321.png")
    if not has_journal:
        forget_journals(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(UserError, match="already holds a run"):
        play(tmp_path)
    play(tmp_path, overwrite=True)
    assert before.keys() - contents(tmp_path).keys() == set(own)


def test_whatever_a_run_writes_is_recorded_but_for_its_ledger_and_others_folders(tmp_path):
    put(tmp_path, "server/server.toml")
    lasting = ("server/run.json", "books/ledger.json")
    recipe = Recipe(dp_ledger=tmp_path.resolve() / lasting[1])
    play(tmp_path, "locator/checkpoint.npz", "new/kind/of.file", *lasting, recipe=recipe)
    play(tmp_path, overwrite=True)
    assert {p.name for p in tmp_path.iterdir() if p.is_dir()} == {"server", "books"}
    assert set(lasting) <= contents(tmp_path).keys()


@pytest.mark.parametrize("has_journal", [True, False])
def test_a_sweep_is_replaced_with_its_runs(tmp_path, has_journal):
    with open_run(tmp_path, Recipe(sweep={"seed": [1, 2]}), False, False) as (folder, recipe):
        folder.save_sweep(recipe)
        for number in "12":
            play(tmp_path / "sweep" / number, "residuals/1/1.f32")
    put(tmp_path, "sweep/2/notes.txt")
    if not has_journal:
        forget_journals(tmp_path)
    play(tmp_path, overwrite=True)
    assert contents(tmp_path / "sweep") == {"2/notes.txt": b"mine"}
    assert not (tmp_path / "sweep/1").exists()


@pytest.mark.parametrize("name", ["recipe.toml", "report.html", "checkpoint.npz", "model.fedocr"])
def test_a_users_file_with_a_runs_name_stops_the_run(tmp_path, name):
    put(tmp_path, name)
    with pytest.raises(UserError, match=f"{name} is in the way"):
        play(tmp_path, overwrite=True)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_changed_file_is_not_removed_but_a_damaged_checkpoint_is(tmp_path):
    play(tmp_path)
    put(tmp_path, "checkpoint.npz", "model.fedocr")
    with pytest.raises(UserError, match="model.fedocr has changed"):
        play(tmp_path, overwrite=True)
    (tmp_path / "model.fedocr").unlink()
    play(tmp_path, overwrite=True)


def test_a_run_removes_none_of_its_inputs(tmp_path):
    play(run := tmp_path / "run", "samples/1.png")
    (link := tmp_path / "link.fedocr").symlink_to(run / "model.fedocr")
    before = contents(run)
    for recipe in (Recipe(init=link), Recipe(sweep={"init": [run / "model.fedocr"]})):
        with pytest.raises(UserError, match="model.fedocr is itself an input"):
            play(run, recipe=recipe, overwrite=True)
    with open_run(run, Recipe(), False, True) as (folder, _):
        load_image(run / "samples/1.png")
        with pytest.raises(UserError, match="1.png is itself an input"):
            folder.clear()
    assert contents(run) == before


def test_a_run_may_start_from_the_recipe_that_it_replaces(tmp_path):
    play(tmp_path)
    before = (source := tmp_path / "recipe.toml").read_bytes()
    play(tmp_path, recipe=load_recipe(source, {"seed": 5}), overwrite=True, recipe_file=source)
    play(tmp_path, overwrite=True)
    assert [path.read_bytes() for path in tmp_path.glob("recipe-*.toml")] == [before]


def test_a_journal_reaches_nothing_outside_its_folder(tmp_path):
    play(run := tmp_path / "run")
    put(tmp_path, "outside")
    with (run / ".fedocr-run").open("a") as journal:
        for name in ("../outside", str(tmp_path / "outside")):
            journal.write("\n" + json.dumps([name, "any"]))
        journal.write('\n["cut sho')
    play(run, overwrite=True)
    assert (tmp_path / "outside").exists()


def test_a_new_folder_goes_with_a_failed_start_unless_it_holds_something(tmp_path):
    for name, mine in (("empty", ()), ("used", ("log.txt",))):
        with pytest.raises(RuntimeError), open_run(tmp_path / name, Recipe(), False, False):
            put(tmp_path / name, *mine)
            raise RuntimeError
    assert [path.name for path in tmp_path.iterdir()] == ["used"]


def test_files_written_together_appear_together(tmp_path):
    put(tmp_path, "a")
    with pytest.raises(RuntimeError), together():
        write_atomic(tmp_path / "a", "new")
        write_atomic(tmp_path / "b", "new")
        raise RuntimeError
    assert contents(tmp_path) == {"a": b"mine"}


@pytest.mark.slow
@pytest.mark.parametrize("has_journal", [True, False])
def test_made_up_sets_and_splits_leave_nothing_stale(cli, tmp_path, has_journal):
    lines, parts = tmp_path / "lines", tmp_path / "parts"
    cli("data", "synth", "--out", lines, "--count", 8, "--masks", "--coco")
    cli("data", "split", lines / "labels.csv", "--clients", 4, "--out", parts)
    put(tmp_path, "lines/images/mine.png", "parts/client-9.csv")
    if not has_journal:
        forget_journals(tmp_path)
    again = ("--clients", 2, "--out", parts, "--overwrite")
    assert (
        "itself an input" in cli("data", "split", parts / "client-1.csv", *again, status=2).stderr
    )
    cli("data", "split", lines / "labels.csv", *again)
    assert contents(parts).keys() == {"client-1.csv", "client-2.csv", "client-9.csv", "split.png"}
    cli("data", "synth", "--out", lines, "--count", 1, "--overwrite")
    assert contents(lines).keys() == {"labels.csv", "images/000000.png", "images/mine.png"}


def test_a_users_set_is_not_replaced_by_a_made_up_one(cli, tmp_path):
    (tmp_path / "images").mkdir()
    Image.fromarray(LINE).save(tmp_path / "images/000000.png")
    (tmp_path / "labels.csv").write_text("path,text\nimages/000000.png,1\n")
    before = contents(tmp_path)
    done = cli("data", "synth", "--out", tmp_path, "--count", 1, "--overwrite", status=2)
    assert "labels.csv is in the way" in done.stderr
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_full_disk_is_one_line_and_keeps_what_was_there(cli, trained, tmp_path):
    def full():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    cli("data", "synth", "--out", tmp_path / "lines", "--count", 2)
    before = contents(tmp_path)
    for *command, name in (
        ("export", trained / "model.fedocr", "--out", "m.tflite", "m.tflite"),
        ("data", "synth", "--out", "lines", "--count", 200, "--seed", 1, "labels.csv"),
    ):
        done = cli(*command, "--overwrite", status=2, cwd=tmp_path, preexec_fn=full)
        assert len(done.stderr.splitlines()) == 1 and f"{name}: " in done.stderr
        assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_file_beside_the_named_one_is_replaced_only_if_it_is_fedocrs(cli, trained, tmp_path):
    shutil.copy(trained / "model.fedocr", tmp_path)
    for *command, name in (
        ("export", "model.fedocr", "--out", "m.tflite", "m.json"),
        ("client", "keygen", "--out", "key", "key.pub"),
    ):
        cli(*command, cwd=tmp_path)
        cli(*command, "--overwrite", cwd=tmp_path)
        put(tmp_path, name)
        before = contents(tmp_path)
        assert "in the way" in cli(*command, "--overwrite", status=2, cwd=tmp_path).stderr
        assert contents(tmp_path) == before
