"""Which labels a folder means. Training and test parts are never mixed."""

import re
from pathlib import Path
from typing import Literal

from fedocr.core.encoding import marked_encoding
from fedocr.core.errors import UserError
from fedocr.core.paths import is_image_name, visible_entries
from fedocr.core.terminal import note
from fedocr.data.formats.fields import IMAGE_SUFFIX
from fedocr.data.formats.finder import ANNOTATION_FOLDER, ImageFinder
from fedocr.data.formats.folders import PROSE
from fedocr.data.formats.idx import idx_dimensions
from fedocr.data.formats.json_labels import looks_like_json
from fedocr.data.formats.lists import is_id_list, list_format
from fedocr.data.formats.lmdb_store import is_lmdb
from fedocr.data.formats.pairs import is_truth_file
from fedocr.data.formats.parquet import is_parquet, shards
from fedocr.data.formats.table import looks_like_table
from fedocr.data.formats.workbook import is_workbook, sheets_as_csv
from fedocr.data.formats.xml_labels import looks_like_xml, xml_format
from fedocr.data.options import LabelOptions

_USUAL_STEMS = ("train", "test", "labels", "metadata", "rec_gt", "gt", "label", "annotations")
_SUFFIXES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("json", "coco"), (".json", ".jsonl")),
    **dict.fromkeys(("iam", "mjsynth", "mlt", "ppocrlabel"), (".txt",)),
    **{"xlsx": (".xlsx", ".xlsm"), "parquet": (".parquet",), "cvat": (".xml",), "lmdb": (".mdb",)},
}
_TRAIN = re.compile(r"(?<![a-z])train(ing|set)?(?![a-z])", re.IGNORECASE)
_TEST = re.compile(
    r"(?<![a-z])(test(ing|set)?|t10k|val(id|idation)?|dev|eval(uation)?)(?![a-z])", re.IGNORECASE
)


Part = Literal["train", "test"]
TREE_FORMATS = (
    *("pairs", "folders", "names", "ccpd"),
    *("yolo", "voc", "page", "alto", "icdar-boxes", "labelme"),
)
"""Those in which no one file holds all labels."""


def find_source(folder: Path, part: Part, options: LabelOptions) -> Path:
    """The label file in or under `folder`, or else the folder whose tree holds the labels."""
    files, folders = _contents(folder, options)
    training = [path for path in folders if _is_training(path)]
    tests = [path for path in folders if _TEST.search(path.name)]
    wanted = training if part == "train" else tests
    if files and not (wanted and all(_is_other_part(file, part) for file in files)):
        return choose(folder, files, part)
    beside = [path for path in wanted if ANNOTATION_FOLDER.search(path.name)]
    if 0 < len(beside) < len(wanted) and not any(_contents(path, options)[0] for path in wanted):
        return folder  # As train_images and train_gt, which belong together.
    # Among many folders that are labels, `train` and `test` are words like any other.
    if training and (files or len(folders) - len(training) - len(tests) <= 3 * bool(tests)):
        return find_source(choose(folder, [*training, *tests, *files], part), part, options)
    nested = [path for path in folders if _contents(path, options)[0]]
    if nested or (tests and tests == folders):
        return find_source(choose(folder, nested or tests, part), part, options)
    if len(folders) == 1 and any(map(_is_training, _contents(folders[0], options)[1])):
        return find_source(folders[0], part, options)  # An archive, unpacked into its own folder.
    if tests and len(folders) <= 3:
        note(f"{folder}: {tests[0].name} is read with the rest. Name a subfolder to read only it.")
    return folder


def one_part(files: list[str], root: Path, part: Part) -> list[str]:
    """Where parts lie deeper in a tree, as in labels/train and labels/val, those of one part."""
    start = len(str(root).rstrip("/")) + 1
    parts: dict[str, list[str]] = {}
    for file in files:
        folders = file[start:].split("/")[:-1]
        name = next((f for f in folders if _TRAIN.search(f) or _TEST.search(f)), "")
        parts.setdefault(name, []).append(file)
    if len(parts) < 2 or "" in parts:
        return files
    return parts[choose(root, [root / name for name in parts], part).name]


def read_head(file: str | Path) -> str:
    with Path(file).open("rb") as stream:
        content = stream.read(1 << 16)
    return content.decode(marked_encoding(content) or "utf-8", "replace").lstrip("\ufeff")


def _contents(folder: Path, options: LabelOptions) -> tuple[list[Path], list[Path]]:
    entries = visible_entries(folder)
    folders = [folder / entry.name for entry in entries if entry.is_dir()]
    if options.label_format in TREE_FORMATS:
        return [], folders
    names = [entry.name for entry in entries if entry.is_file()]
    images = {name.rpartition(".")[0] for name in names if is_image_name(name)}
    others = [
        folder / name
        for name in names
        if not (is_image_name(name) or is_truth_file(name) or PROSE.match(name))
        and not name.endswith(("~", ".bak", ".cach", ".md", ".py"))
    ]
    # Many files that each bear an image's name are that image's, whatever they hold.
    own = {f for f in others if f.stem in images and f.stem.lower() not in _USUAL_STEMS}
    others = [file for file in others if len(own) < 2 or file not in own]
    if suffixes := _SUFFIXES.get(options.label_format or ""):
        others = [file for file in others if file.suffix.lower() in suffixes]
    files = [file for file in others if _holds_labels(file, options)]
    if not files:  # A table beside a tool's own file was usually made from it.
        finder = ImageFinder(folder) if len(others) <= 50 else None
        files = [file for file in others if _holds_a_tools_labels(file, finder, options)]
    return files, folders


def _holds_labels(file: Path, options: LabelOptions) -> bool:
    if file.stem.lower() in _USUAL_STEMS and file.suffix.lower() in (".csv", ".tsv", ".jsonl"):
        return True  # Even a broken one, whose own fault is the most useful message.
    if idx_dimensions(file) == 3 or is_lmdb(file):
        return True
    head = read_head(file)
    if looks_like_json(head):
        return bool(re.search(rf'{IMAGE_SUFFIX}["?]|"image_id"', head)) and not is_labelme(head)
    if looks_like_xml(head) or file.suffix in (".yaml", ".yml", ".parquet", ".xlsx"):
        return False
    return head.count("\0") < 100 and looks_like_table(head, options)


def is_labelme(head: str) -> bool:
    return looks_like_json(head) and bool(re.search(r'"shapes"\s*:\s*\[', head))


def _holds_a_tools_labels(file: Path, finder: ImageFinder | None, options: LabelOptions) -> bool:
    suffix = file.suffix.lower()
    if suffix == ".parquet":
        return is_parquet(file) and file == shards(file)[0]
    if suffix in _SUFFIXES["xlsx"] and is_workbook(file):
        return any(looks_like_table(text, options) for text in sheets_as_csv(file, 50).values())
    if finder is None or suffix not in (".xml", ".txt", ".tsv", ".gt", ".lst", ""):
        return False
    head = read_head(file)
    if looks_like_xml(head):
        return xml_format(head) == "cvat"
    if file.name == "forms.txt" or finder.find(file.stem.removeprefix("gt_")):
        return False
    return bool(list_format(head)) or is_id_list(head, finder, least=2)


def _is_training(path: Path) -> bool:
    return bool(_TRAIN.search(path.name)) and not _TEST.search(path.name)


def _is_other_part(path: Path, part: Part) -> bool:
    return bool(_TEST.search(path.name)) if part == "train" else _is_training(path)


def choose(folder: Path, candidates: list[Path], part: Part) -> Path:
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
