"""A text file of boxes for each image: YOLO's and ICDAR's."""

import re
from pathlib import Path

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.data.formats.boxes import around, numbers_in, upright
from fedocr.data.formats.classes import given_classes, read_class_list
from fedocr.data.formats.fields import filled_lines
from fedocr.data.formats.finder import image_size
from fedocr.data.formats.lists import SCRIPTS
from fedocr.data.formats.shapes import Picture, Shape, expecting
from fedocr.data.options import LabelOptions

_SHARE = r"-?(?:[01](?:\.\d*)?|\.\d+|\d(?:\.\d+)?e-\d+)"
_YOLO = re.compile(rf"\s*\d+(?:\.0)?(?:\s+{_SHARE}){{4,}}\s*")
_NUMBER = r"-?\d+(?:\.\d+)?"
_QUAD = re.compile(rf"\s*((?:{_NUMBER}\s*,\s*){{7}}{_NUMBER})\s*,(.*)")
_RECTANGLE = re.compile(rf'\s*((?:{_NUMBER}[, ]+){{4}})"(.*)"\s*')  # ICDAR 2011 and 2013.
_CLASS_LISTS = ("classes.txt", "obj.names", "_darknet.labels", "classes.names", "labels.txt")


def text_box_format(text: str) -> str | None:
    line = next((line for _, line in filled_lines(text[:8000])), "")
    if _YOLO.fullmatch(line) and "." in line:
        return "yolo"
    return "icdar-boxes" if _QUAD.fullmatch(line) or _RECTANGLE.fullmatch(line) else None


def icdar_picture(text: str, file: Path, image: str) -> Picture:
    shapes = []
    for number, line in filled_lines(text):
        if match := _QUAD.fullmatch(line):
            label = match[2]
        elif match := _RECTANGLE.fullmatch(line):
            label = re.sub(r'\\(["\\])', r"\1", match[2])
        else:
            raise UserError(
                f"{file}:{number}: expected an ICDAR box, x1,y1,x2,y2,x3,y3,x4,y4,text, "
                f"not {line[:80]!r}."
            )
        with expecting("icdar-boxes", f"{file}:{number}"):
            shapes.append(Shape(around(numbers_in(match[1]), ordered=True), label, line=number))
    texts = [shape.text or "" for shape in shapes]
    if sum(bool(re.match(rf"(\s*{_NUMBER}\s*,){{4}}", text)) for text in texts) > len(texts) / 2:
        raise UserError(
            f"{file} holds polygons, as in CTW1500 or Total-Text, whose curved lines are not "
            "read. Convert them to boxes of four corners."
        )
    # MLT names the script before the text, and RCTW says whether it is difficult.
    for extra in (rf"(?:{SCRIPTS}),(.*)", r'[01],"(.*)"\s*', r'\s*"(.*)"\s*' * (len(texts) > 1)):
        matches = [re.fullmatch(extra, text) for text in texts]
        if extra and all(matches):
            shapes = [s._replace(text=m[1]) for s, m in zip(shapes, matches, strict=True) if m]
            break
    return Picture(image, str(file), shapes)


def yolo_picture(text: str, file: Path, image: str, names: list[str]) -> Picture:
    width, height = image_size(image) or (1000, 1000)
    shapes = []
    for number, line in filled_lines(text):
        if not _YOLO.fullmatch(line):
            raise UserError(
                f"{file}:{number}: expected a YOLO box, a class and x y w h from 0 to 1, "
                f"not {line[:80]!r}."
            )
        kind, *values = map(float, line.split())
        if kind >= len(names):
            raise UserError(
                f"{file}:{number}: YOLO class {kind:.0f} has no name among the {len(names)} "
                "listed. Give --classes a file with a line for each class."
            )
        values = values[: len(values) // 2 * 2]  # A detector adds its confidence.
        values = [round(v * (height if i % 2 else width), 2) for i, v in enumerate(values)]
        if len(values) == 4:
            x, y, w, h = values
            box = upright(x - w / 2, y - h / 2, w, h)
        else:
            box = around(values)
        shapes.append(Shape(box, None, names[int(kind)]))
    return Picture(image, str(file), shapes)


def yolo_names(label_file: Path, options: LabelOptions) -> list[str]:
    """Class numbers are never taken for digits: exports sort their names, so 2 may be `10`."""
    if listed := given_classes(options)[0]:
        return listed
    for folder in label_file.absolute().parents[:3]:
        for file in sorted([*folder.glob("*.yaml"), *folder.glob("*.yml")]):
            if names := yaml_names(file):
                return names
        for file in (*(folder / name for name in _CLASS_LISTS), *folder.glob("*.names")):
            if file.is_file():
                return read_class_list(file, options.encoding)
    raise UserError(
        f"{label_file} holds YOLO boxes, but no data.yaml or classes.txt names their classes. "
        "Give --classes a file with the character of each class on a line."
    )


def yaml_names(file: Path) -> list[str]:
    import yaml

    if file.stat().st_size > 2**20:
        return []
    try:
        # This loader leaves every value a string: the classes `01`, `no` and `~` stay as they are.
        document = yaml.load(decode(file.read_bytes(), file), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{file} is not valid YAML: {' '.join(str(error).split())}") from None
    names = document.get("names") if isinstance(document, dict) else None
    if isinstance(names, dict):
        names = [names.get(str(number)) for number in range(len(names))]
    return names if isinstance(names, list) and all(isinstance(n, str) for n in names) else []
