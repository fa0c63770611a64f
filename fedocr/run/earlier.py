"""Telling a run's files from the user's, in a folder that has no journal of them."""

import re
import tomllib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from fedocr.core.files import holds
from fedocr.data.saving import is_own_png
from fedocr.report import comparison

RESULTS = ("checkpoint.npz", "rounds.jsonl", "model.fedocr", "report.html", "summary.json")
VARIANTS = tuple(
    f"release/{name}.fedocr" for name in ("float32", "float16", "int8", "binary", "int8-pruned")
)


def run_files(folder: Path) -> Iterator[Path]:
    """In the order of their writing. A name counts only where a run has demonstrably been."""
    recipe, given = _own_settings(folder / "recipe.toml"), _own_settings(folder / "given.toml")
    swept = [run for run in sorted(folder.glob("sweep/[0-9]*")) if run.name.isdigit()]
    swept = [run for run in swept if _own_settings(run / "given.toml") is not None]
    if swept:
        if recipe is not None:
            yield folder / "recipe.toml"
        yield from swept
        if comparison.is_saved_in(folder):
            yield from (folder / name for name in comparison.FILES)
    elif given is not None or _is_checkpoint(folder / "checkpoint.npz"):
        settings = {"given.toml": given, "recipe.toml": recipe}
        yield from (folder / name for name, values in settings.items() if values is not None)
        yield from (folder / name for name in RESULTS)
        if recipe and any(key.startswith(("min_", "max_", "quantize")) for key in recipe):
            yield from (folder / name for name in VARIANTS)
        if recipe and not {"data", "test"} & recipe.keys():
            yield from _samples(folder, recipe.get("stickers", {}).get("length", 8))
    elif holds(folder / "summary.json", lambda head: b'"model": "geotrnet-signature"' in head):
        yield from (folder / "model.fedocr", folder / "summary.json")


def _own_settings(path: Path) -> dict[str, Any] | None:
    """Nobody lays a file out by hand exactly as fedocr does."""
    if not path.is_file() or path.stat().st_size > 2**20:
        return None
    try:
        values = tomllib.loads(text := path.read_text("utf-8"))
    except ValueError:
        return None
    return values if text.startswith("format = ") and tomli_w.dumps(values) == text else None


def _is_checkpoint(path: Path) -> bool:
    if not path.is_file() or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return {"header.npy", "start_weights.npy"} <= set(archive.namelist())


def _samples(folder: Path, length: int) -> Iterator[Path]:
    """A run on generated lines names a few by their digits."""
    for path in sorted(folder.glob("samples/*.png")):
        if re.fullmatch(rf"[\d ]{{{length}}}", path.stem) and is_own_png(path):
            yield path
