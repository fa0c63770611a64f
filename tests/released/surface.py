"""Describes the public surface as JSON, for `freeze.py` to record and the tests to compare."""

import inspect
import re
import shlex
import socket
from contextlib import chdir, contextmanager
from importlib import import_module

import click
from released.common import command, json_lines
from typer.main import get_command

NAMES = {
    "fedocr": ["Reading", "Recognizer", "RunError", "UserError", "simulate", "train"],
    # Those that docs/models.md shows for adding a family.
    "fedocr.models.layers": ["Conv", "Lstm", "as_sequence", "conv_stem", "relu"],
    "fedocr.models.backend": ["keras"],
    "fedocr.models.family": ["Family", "Preset", "line_width"],
    "fedocr.models.losses": ["ctc_loss", "slot_loss"],
    "fedocr.runtime.spec": ["ModelSpec"],
    # Those of server/app.py and clients/camera.py, which users have copied.
    "fedocr.deploy.flower_app": ["client", "server"],
    "fedocr.files": ["write_atomic"],
}
WITH_MEMBERS = {"Reading", "Recognizer", "Family", "Preset", "ModelSpec"}

_FLOAT, _LINES = "models/float.fedocr", "--data lines/test.csv"
_SIGNATURES = "signature/model.fedocr --gallery signature/gallery.json"
JSON_COMMANDS = {
    "info": f"info {_FLOAT}",
    "read": f"read {_FLOAT} lines/40.png",
    "read, with boxes": "read models/squeezedtext.fedocr lines",
    "evaluate": f"evaluate {_FLOAT} {_LINES}",
    "compare": "compare runs/finished",
    "data check": f"data check lines/train.csv --test lines/test.csv --model {_FLOAT}",
    "data split": "data split lines/train.csv --clients 2",
    "adapt": f"adapt {_FLOAT} {_LINES} --steps 1 --learning-rate 0 --out adapted.fedocr",
    "attack": f"attack {_FLOAT} {_LINES} --lines 2 --eps 0.01 --steps 1 --restarts 1",
    "compress": f"compress {_FLOAT} {_LINES} --out compressed.fedocr",
    "train": f"train {_LINES} --init {_FLOAT} --rounds 1 --local-steps 1 --out trained",
    "client audit": "client audit site/audit.jsonl",
    "server status": "server status --dir server",
    "signature verify": f"signature verify {_SIGNATURES} signature/scans/0-0.png",
    "signature evaluate": f"signature evaluate {_SIGNATURES} --data signature/scans/test.csv",
}


def json_output(name, root):
    """What one of `JSON_COMMANDS` prints with --json, in a copy of the files."""
    with chdir(root), stopped_link(root / "server"):
        return json_lines(command(*shlex.split(JSON_COMMANDS[name]), "--json"))


@contextmanager
def stopped_link(server):
    """Point the server's folder at a port of our own, on which nothing listens."""
    path = server / "server.toml"
    stored = path.read_text()
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        path.write_text(re.sub(r"link_port = \d+", f"link_port = {held.getsockname()[1]}", stored))
        try:
            yield
        finally:
            path.write_text(stored)


def commands(app):
    """By command, its arguments by their places and its flags by each of their spellings."""
    found = {}

    def visit(name, one):
        found[name] = own = {}
        arguments = [p for p in one.params if isinstance(p, click.Argument)]
        for parameter in one.params:
            spellings = parameter.opts + parameter.secondary_opts
            if parameter in arguments:
                spellings = [f"argument {arguments.index(parameter) + 1}"]
            own |= dict.fromkeys(spellings, _parameter(parameter))
        for word, inner in getattr(one, "commands", {}).items():
            visit(f"{name} {word}", inner)

    visit("fedocr", get_command(app))
    return found


def _parameter(parameter):
    default, kind = parameter.default, parameter.type
    described = {
        "type": "flag" if getattr(parameter, "is_flag", False) else kind.name.split()[0],
        "required": parameter.required,
        "many": parameter.multiple or parameter.nargs == -1,
        "default": default if isinstance(default, int | float | None) else str(default),
        "choices": sorted(getattr(kind, "choices", ())),
        "envvar": parameter.envvar,
    }
    return {key: value for key, value in described.items() if value not in (None, [])}


def recipe_defaults(recipe, stickers):
    """By key, its default. Null is one that a run works out."""
    defaults = {f"stickers.{key}": x for key, x in stickers().model_dump(mode="json").items()}
    return recipe().model_dump(mode="json") | defaults


def python_names():
    """By dotted name, the parameters of what can be called, and null for anything else."""
    found = {}
    for module, names in NAMES.items():
        for name in names:
            value = getattr(import_module(module), name)
            found[f"{module}.{name}"] = _signature(value)
            for member in dir(value) if name in WITH_MEMBERS else ():
                if not member.startswith("_"):
                    found[f"{module}.{name}.{member}"] = _signature(getattr(value, member))
    return found


def _signature(value):
    is_class = inspect.isclass(value) and not issubclass(value, Exception)
    if not (is_class or inspect.isroutine(value)):
        return None
    function = value.__init__ if is_class and value.__init__ is not object.__init__ else value
    return [
        {"name": p.name, "kind": p.kind.name.lower()}
        | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in inspect.signature(function).parameters.values()
    ]
