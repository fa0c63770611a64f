"""All that the release offered is still there. Additions are fine."""

import pytest
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from released import internals, surface
from released.common import FILES, command, key_paths, load

import fedocr
from fedocr.deploy import flower_app

RELEASED = load(FILES / "expected/surface.json")
POSITIONAL = ("positional_only", "positional_or_keyword")
SLOW = {"attack", "compress", "train", "read, with boxes"}


@pytest.fixture(scope="module")
def commands():
    command("--help")  # Registers every command.
    return surface.commands(internals.app)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_flags(commands, name):
    recorded, found = RELEASED["commands"][name], commands[name]
    assert not recorded.keys() - found.keys()
    for flag, was in recorded.items():
        now = found[flag]
        assert set(now.get("choices", ())) >= set(was.get("choices", ())), flag
        assert now["many"] >= was["many"], flag
        for key in was.keys() - {"choices", "many", "required"} | {"default"}:
            assert now.get(key) == was.get(key), (flag, key)
    required = {flag for flag, now in found.items() if now["required"]}
    assert required <= {flag for flag, was in recorded.items() if was["required"]}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in RELEASED["json"]],
)
def test_json_output_keeps_its_keys(files, name):
    assert not set(RELEASED["json"][name]) - key_paths(surface.json_output(name, files))


def test_a_recipe_keeps_its_keys_and_their_defaults():
    found = surface.recipe_defaults(internals.Recipe, internals.Stickers)
    assert {key: found[key] for key in RELEASED["recipe"]} == RELEASED["recipe"]


def test_models_and_strategies_keep_their_names():
    assert not set(RELEASED["models"]) - set(internals.PRESETS)
    assert not set(RELEASED["strategies"]) - set(internals.STRATEGIES)


def test_the_gateway_keeps_its_routes():
    assert not set(RELEASED["routes"]) - set(internals.ROUTES)


def test_the_package_keeps_its_exports():
    assert not set(surface.NAMES["fedocr"]) - set(fedocr.__all__)
    assert isinstance(flower_app.server, ServerApp)
    assert isinstance(flower_app.client, ClientApp)


@pytest.mark.slow
def test_python_names_take_every_call_that_they_took():
    found = surface.python_names()
    assert not RELEASED["python"].keys() - found.keys()
    for name, recorded in RELEASED["python"].items():
        if recorded is None:
            continue
        now = {parameter["name"]: parameter for parameter in found[name]}
        placed = [parameter["name"] for parameter in recorded if parameter["kind"] in POSITIONAL]
        assert list(now)[: len(placed)] == placed, name
        for parameter in recorded:
            assert now.pop(parameter["name"], {}).items() >= parameter.items(), name
        for added in now.values():
            assert "default" in added or added["kind"].startswith("var_"), name
