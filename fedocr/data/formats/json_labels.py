"""JSON and JSON Lines, as MMOCR, docTR, Hugging Face and COCO write them."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fedocr.core.errors import UserError
from fedocr.core.paths import is_image_name
from fedocr.core.text import clean_text
from fedocr.data.formats.fields import Row, find_columns, is_filler, numbered_lines, trimmed

# Numbers stay as they are spelled: the label 1.50 is not 1.5.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, strict=False)
_START = re.compile(r'(?:\s|(?:```|//)[^\r\n]*+)*+(\{\s*["}]|\[\s*[{\]])')
_REMARK = re.compile(r"^[ \t]*(?:```|//)[^\r\n]*", re.MULTILINE)  # Left by copying and pasting.
_EXAMPLE = '{"path": "a.png", "text": "007"}'
_SPELLED = "\0spelled"  # Marks text whose outer spaces are characters, with boxes of their own.


def looks_like_json(text: str) -> bool:
    return _START.match(text) is not None


def read_json(text: str, file: Path) -> Iterator[Row]:
    text = _REMARK.sub("", text)
    if re.match(r"\s*\{[^\r\n]*\}[ \t]*[\r\n]\s*\{", text):
        for number, line in numbered_lines(text):
            if not is_filler(line):
                entries = _entries(_parse(line.lstrip("\ufeff"), file, number), file)
                yield from (Row(number, *_fields(e, f"{file}:{number}")) for e in entries)
        return
    finder = _LineFinder(text)
    for index, entry in enumerate(_entries(_parse(text, file, 1), file), 1):
        path, label, group, box = _fields(entry, f"{file}: entry {index}")
        yield Row(finder.line_of(path), path, label, group, box)


def _parse(text: str, file: Path, first_line: int) -> Any:
    try:
        return _DECODER.decode(text.rstrip())
    except json.JSONDecodeError as error:
        raise UserError(
            f"{file}:{first_line + error.lineno - 1}: this is not valid JSON "
            f"({error.msg}, column {error.colno}). Repair it, or export the file again."
        ) from None
    except RecursionError:
        raise UserError(f"{file}:{first_line}: this JSON is nested too deeply.") from None


def _entries(document: Any, file: Path) -> list[Any]:
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    if isinstance(document.get("images"), list) and "annotations" in document:
        try:
            return list(_coco_entries(document, file))
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise UserError(
                f"{file}: incomplete COCO data ({error!r}). Each image needs id and file_name, "
                "and each annotation image_id, bbox and a category_id that is listed."
            ) from None
    if any(map(is_image_name, document)):  # docTR: {"a.png": "text"}
        return [
            {**value, "path": name} if isinstance(value, dict) else {"path": name, "text": value}
            for name, value in document.items()
        ]
    for key in ("data_list", "data", "samples", "items", "annotations"):
        if isinstance(document.get(key), list):
            return document[key]
    return [document]


def _fields(entry: Any, where: str) -> tuple[str, str, str | None, str]:
    if not isinstance(entry, dict):
        raise UserError(f"{where}: expected an object such as {_EXAMPLE}.")
    if isinstance(instances := entry.get("instances"), list):  # MMOCR
        if len(instances) != 1 or not isinstance(instances[0], dict):
            raise UserError(f"{where}: an image needs exactly one text. Crop each line first.")
        entry = {**entry, **instances[0]}
    values = list(entry.values())
    path, text, group, box = (None if i is None else values[i] for i in find_columns(tuple(entry)))
    if isinstance(path, dict):  # A Hugging Face image feature.
        path = path.get("path")
    if not (isinstance(path, str) and isinstance(text, str) and isinstance(group, str | None)):
        raise UserError(
            f"{where}: found no image path with a text among the fields "
            f"{', '.join(entry)[:120] or '(none)'}. Write each entry like {_EXAMPLE}."
        )
    if re.search("[\ud800-\udfff]", path + text + (group or "")):
        raise UserError(f"{where}: a \\u escape is only half of a character. Repair it.")
    text = clean_text(text) if entry.get(_SPELLED) else trimmed(text)
    return path.strip(), text, trimmed(group or "") or None, str(box or "")


def _coco_entries(document: dict[str, Any], file: Path) -> Iterator[dict[str, Any]]:
    """Each image is a line, spelled by its boxes from left to right."""
    names = {category["id"]: category["name"] for category in document.get("categories", [])}
    boxes = defaultdict(list)
    for annotation in document["annotations"]:
        boxes[annotation["image_id"]].append(annotation)
    for image in document["images"]:
        text = image.get("text")
        if text is None:
            ordered = sorted(boxes[image["id"]], key=_centre)
            text = "".join(_character(box, names, file) for box in ordered)
        yield {"path": image["file_name"], "text": text, "group": image.get("group"), _SPELLED: 1}


def _centre(annotation: dict[str, Any]) -> float:
    return float(annotation["bbox"][0]) + float(annotation["bbox"][2]) / 2


def _character(annotation: dict[str, Any], names: dict[str, str], file: Path) -> str:
    name = clean_text(annotation.get("text") or names[annotation["category_id"]])
    name = {"space": " ", "dot": ".", "comma": ",", "minus": "-"}.get(name.lower(), name)
    if len(name) != 1:
        raise UserError(
            f"{file}: image {annotation['image_id']} has a box named {name!r}, which is not one "
            "character. COCO labels need one box for each character, and no others."
        )
    return name


class _LineFinder:
    """The parser gives no positions, so look for each path after the one before."""

    def __init__(self, text: str) -> None:
        self._text, self._position, self._line, self._misses = text, 0, 1, 0
        self._escaped = "\\u" in text
        self._slash = "\\/" if "\\/" in text else "/"

    def line_of(self, path: str) -> int:
        if self._misses < 10:  # Each miss scans the rest of the file.
            spelled = json.dumps(path, ensure_ascii=self._escaped).replace("/", self._slash)
            found = self._text.find(spelled, self._position)
            if found >= 0:
                self._line += self._text.count("\n", self._position, found)
                self._position = found + 1
                return self._line
            self._misses += 1
        return 0
