"""Which labels a folder means. Training and test parts are never mixed."""

import re
from pathlib import Path
from typing import Literal

from fedocr.core.encoding import marked_encoding
from fedocr.core.errors import UserError
from fedocr.core.paths import is_image_name, visible_entries
from fedocr.core.terminal import note
from fedocr.data.formats.fields import IMAGE_SUFFIX
from fedocr.data.formats.idx import idx_dimensions
from fedocr.data.formats.json_labels import looks_like_json
from fedocr.data.formats.lmdb_store import is_lmdb
from fedocr.data.formats.table import looks_like_table
from fedocr.data.formats.trees import is_truth_file

_USUAL_STEMS = ("train", "test", "labels", "metadata", "rec_gt", "gt", "label", "annotations")
_PROSE = re.compile(r"readme|source|licen[cs]e|notice|filestate", re.IGNORECASE)
_TRAIN = re.compile(r"(?<![a-z])train(ing|set)?(?![a-z])", re.IGNORECASE)
_TEST = re.compile(
    r"(?<![a-z])(test(ing|set)?|t10k|val(id|idation)?|dev|eval(uation)?)(?![a-z])", re.IGNORECASE
)


Part = Literal["train", "test"]


def find_source(folder: Path, part: Part) -> Path:
    """The label file in or under `folder`, or else the folder whose tree holds the labels."""
    files, folders = _contents(folder)
    training = [path for path in folders if _is_training(path)]
    tests = [path for path in folders if _TEST.search(path.name)]
    wanted = training if part == "train" else tests
    if files and not (wanted and all(_is_other_part(file, part) for file in files)):
        return _choose(folder, files, part)
    # Among many folders that are labels, `train` and `test` are words like any other.
    if training and (files or len(folders) - len(training) - len(tests) <= 3 * bool(tests)):
        return find_source(_choose(folder, [*training, *tests, *files], part), part)
    nested = [path for path in folders if _contents(path)[0]]
    if nested or (tests and tests == folders):
        return find_source(_choose(folder, nested or tests, part), part)
    if len(folders) == 1 and any(map(_is_training, _contents(folders[0])[1])):
        return find_source(folders[0], part)  # An archive, unpacked into a folder of its own.
    if tests and len(folders) <= 3:
        note(f"{folder}: {tests[0].name} is read with the rest. Name a subfolder to read only it.")
    return folder


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    files, folders = [], []
    for entry in visible_entries(folder):
        if entry.is_dir():
            folders.append(folder / entry.name)
        elif is_image_name(entry.name) or is_truth_file(entry.name) or not entry.is_file():
            continue
        elif _holds_labels(folder / entry.name):
            files.append(folder / entry.name)
    return files, folders


def _holds_labels(file: Path) -> bool:
    if _PROSE.match(file.name) or file.name.endswith(("~", ".bak", ".cach", ".md", ".py")):
        return False
    if file.stem.lower() in _USUAL_STEMS and file.suffix.lower() in (".csv", ".tsv", ".jsonl"):
        return True  # Even a broken one, whose own fault is the most useful message.
    if idx_dimensions(file) == 3 or is_lmdb(file):
        return True
    with file.open("rb") as stream:
        content = stream.read(1 << 16)
    head = content.decode(marked_encoding(content) or "utf-8", "replace").lstrip("\ufeff")
    if looks_like_json(head):
        return bool(re.search(rf'{IMAGE_SUFFIX}"|"image_id"', head))
    return head.count("\0") < 100 and looks_like_table(head)


def _is_training(path: Path) -> bool:
    return bool(_TRAIN.search(path.name)) and not _TEST.search(path.name)


def _is_other_part(path: Path, part: Part) -> bool:
    return bool(_TEST.search(path.name)) if part == "train" else _is_training(path)


def _choose(folder: Path, candidates: list[Path], part: Part) -> Path:
    if part == "train":
        named = list(filter(_is_training, candidates))
    else:
        named = [path for path in candidates if _TEST.search(path.name)]
        named = [path for path in named if "test" in path.name.lower()] or named
    best = named or [path for path in candidates if not _is_other_part(path, part)] or candidates
    for stem in _USUAL_STEMS:
        best = [path for path in best if path.stem.lower() == stem] or best
    if len({path.name.lower().removesuffix(".gz") for path in best}) == 1:
        best = best[:1]
    elif len({path.stem for path in best}) == 1:  # One set of labels, exported in several formats.
        best = [path for path in best if path.suffix.lower() == ".csv"] or best[:1]
    if len(best) > 1:
        raise UserError(
            f"{folder} holds several sets of labels: {_names(best)}. Name the one you mean."
        )
    if others := [path for path in candidates if path != best[0]]:
        role = {"train": "the training part, ", "test": "the test part, "}[part] if named else ""
        note(f"{folder}: reading {role}{best[0].name}, and not {_names(others)}.")
    return best[0]


def _names(paths: list[Path]) -> str:
    return ", ".join(path.name for path in paths[:6]) + (", ..." if len(paths) > 6 else "")
