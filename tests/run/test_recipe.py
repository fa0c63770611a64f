import subprocess
import sys
from importlib.metadata import version

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr import UserError
from fedocr.run.recipe import Recipe, load_recipe


def test_flags_win_and_paths_are_relative_to_the_file(tmp_path):
    (tmp_path / "r.toml").write_text('\ufeffdata = "a.csv"\nrounds = 3\nclients-per-round = 2\n')
    recipe = load_recipe(tmp_path / "r.toml", {"rounds": 5, "clients_per_round": None})
    assert (recipe.data, recipe.rounds, recipe.clients_per_round) == (tmp_path / "a.csv", 5, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rouns = 3", r"r.toml:2: rouns is not a setting. Did you mean rounds\?"),
        ("alpha = -1", "r.toml:2: alpha: .*greater than 0"),
        ("alpha = nan", "r.toml:2: alpha"),
        ("rounds = = 3", "line 2"),
        ("format = 99", "format version 99"),
    ],
)
def test_faults_name_the_file_and_line(tmp_path, line, message):
    (tmp_path / "r.toml").write_text(f"seed = 1\n{line}\n")
    with pytest.raises(UserError, match=message):
        load_recipe(tmp_path / "r.toml", {})


@given(st.text(), st.floats(1e-9, 1e3), st.dictionaries(st.text(), st.floats(0, 1)))
def test_a_written_recipe_reads_back(tmp_path_factory, model, alpha, augment):
    recipe = Recipe(model=model, alpha=alpha, augment=augment)
    path = tmp_path_factory.getbasetemp() / "round_trip.toml"
    path.write_bytes(recipe.to_toml().encode())
    assert load_recipe(path, {}).model_dump() == recipe.model_dump()


def test_others_sets_every_augmentation_that_is_not_named():
    chances = Recipe(augment={"warp": 0.3, "others": 0}).augment
    assert chances.pop("warp") == 0.3 and {"no_text", "blur"} < chances.keys()
    assert set(chances.values()) == {0} and "others" not in chances


def test_the_shipped_recipes_are_valid(request):
    paths = list(request.config.rootpath.glob("simulations/**/*.toml"))
    assert paths and all(load_recipe(path, {}).model_fields_set for path in paths)


def test_the_reference_names_every_setting(request):
    docs = "".join(path.read_text() for path in request.config.rootpath.glob("docs/*.md"))
    flags = [
        f"--{name.replace('_', '-')}"
        for name in Recipe.model_fields
        if name not in ("sweep", "stickers", "task", "from_python")
    ]
    assert [name for name in [*flags, "[sweep]", "[stickers]"] if name not in docs] == []
    formats = (request.config.rootpath / "docs/formats.md").read_text()
    keys = formats.partition("## Recipe")[2].partition("\n## ")[0]
    assert [name for name in Recipe.model_fields if f"`{name}`" not in keys] == []


def test_a_mistake_exits_2_and_leaves_nothing(cli, tmp_path):
    assert "--rounds" in cli("simulate", "--rounds", -1, status=2, cwd=tmp_path).stderr
    assert not any(tmp_path.iterdir())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fedocr", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"numpy", "cv2", "flwr", "tensorflow"}


def test_the_version_is_the_packages(cli):
    assert cli("--version").stdout == f"fedocr {version('fedocr')}\n"
