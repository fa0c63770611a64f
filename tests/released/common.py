"""What `freeze.py` and the tests must do alike. It imports none of fedocr's internals."""

import io
import json
import runpy
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np

FILES = Path(__file__).with_name("files")
ROOT = "@ROOT@"
"""Stands for the files' own folder, where a format holds absolute paths."""
BY_NAME = {"absent", "rejected", "sent", "clients", "sites", "character_counts", "lengths"}
"""JSON objects whose keys are data."""


def command(*arguments, status=0):
    """Run the command line in this process, and give what it printed."""
    printed, code = io.StringIO(), 0
    with patch.object(sys, "argv", ["fedocr", *map(str, arguments)]), redirect_stdout(printed):
        try:
            runpy.run_module("fedocr", run_name="__main__")
        except SystemExit as end:
            code = end.code or 0
    assert code == status, f"{arguments} ended with status {code}"
    return printed.getvalue()


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def load(path):
    return json.loads(path.read_bytes())


def replace_in_text_files(folder, old, new):
    for path in folder.rglob("*"):
        if path.suffix in (".toml", ".json", ".jsonl", ".html") and old in path.read_text("utf-8"):
            path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


def model_weights(path):
    with np.load(path) as archive:  # Any zip will do.
        return np.frombuffer(archive["weights.f32"], "<f4")


def key_paths(value, prefix="", in_list=False):
    """Every key within a JSON value, as `outer.inner`."""
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix, True)}
    paths = set()
    if isinstance(value, dict):
        is_data = not in_list and prefix.rstrip(".").rpartition(".")[2] in BY_NAME
        for key, item in value.items():
            path = prefix + ("*" if is_data else key)
            paths |= {path} | key_paths(item, f"{path}.")
    return paths


def run_keys(folder):
    return {
        "summary.json": sorted(key_paths(load(folder / "summary.json"))),
        "rounds.jsonl": sorted(key_paths(json_lines((folder / "rounds.jsonl").read_text()))),
    }
