"""Boxes in JSON: COCO, LabelMe and PPOCRLabel."""

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from fedocr.core.paths import PathResolver
from fedocr.core.sample import Sample
from fedocr.core.text import clean_text
from fedocr.data.formats.boxes import around, upright
from fedocr.data.formats.fields import IMAGE_SUFFIX, Found, filled_lines, trimmed
from fedocr.data.formats.finder import Locator
from fedocr.data.formats.shapes import Picture, Shape, expecting, read_shapes
from fedocr.data.options import LabelOptions

PPOCRLABEL = re.compile(rf'.+{IMAGE_SUFFIX}\t\[\s*(\{{\s*"|\]\s*$)')
_TEXT_KEYS = ("text", "transcription", "utf8_string")


def is_coco(document: Any) -> bool:
    return (
        isinstance(document, dict)
        and isinstance(document.get("images"), list)
        and "annotations" in document
    )


def read_coco(document: dict[str, Any], file: Path, options: LabelOptions) -> Found:
    """An image's own `text` wins over its boxes."""
    with expecting("coco", file):
        images = document["images"]
        resolve = PathResolver(file, (image["file_name"] for image in images[:50]))
        names = {category["id"]: category["name"] for category in document.get("categories", [])}
        annotations = defaultdict(list)
        for annotation in document["annotations"]:
            annotations[annotation["image_id"]].append(annotation)
        written, pictures = [], []
        for image in images:
            path, origin = resolve(image["file_name"].strip()), f"{file}: image {image['id']}"
            group = trimmed(image.get(options.group_column or "group") or "") or None
            if (text := image.get(options.text_column or "text")) is not None:
                written.append(Sample(path, clean_text(text), group, origin))
            else:
                shapes = [_coco_shape(each, names, options) for each in annotations[image["id"]]]
                pictures.append(Picture(path, origin, shapes, group))
        drawn = not written or any(picture.shapes for picture in pictures)
        samples = written + (read_shapes("coco", pictures, file, options).samples if drawn else [])
    places = {resolve(image["file_name"].strip()): place for place, image in enumerate(images)}
    return Found("coco", sorted(samples, key=lambda sample: places[sample.path]))


def _coco_shape(annotation: dict[str, Any], names: dict[str, str], options: LabelOptions) -> Shape:
    fields = {**(annotation.get("attributes") or {}), **annotation}  # CVAT nests its own.
    keys = [options.text_column] if options.text_column else [*_TEXT_KEYS, "caption", "value"]
    text = next((fields[key] for key in keys if fields.get(key)), None)
    name = (
        names.get(annotation.get("category_id", ""), "")
        if text
        else names[annotation["category_id"]]
    )
    if text and "bbox" not in annotation:
        return Shape(None, clean_text(text), name)
    outline = annotation.get("segmentation")
    if isinstance(outline, list) and len(outline) == 1 and len(outline[0]) >= 8:
        box = around(outline[0])
    else:
        box = upright(*map(float, annotation["bbox"]))
    return Shape(box, text and clean_text(text), name)


def labelme_picture(document: Any, file: Path, locate: Locator, options: LabelOptions) -> Picture:
    with expecting("labelme", file):
        shapes = []
        for shape in document["shapes"]:
            # X-AnyLabeling's OCR labels every box `text`, and keeps the text as its description.
            described = shape.get("description") if shape["label"] == "text" else None
            text = shape.get(options.text_column or "text") or described
            shapes.append(Shape(around(shape["points"]), text and str(text), str(shape["label"])))
        return Picture(locate(file.stem, document["imagePath"]), str(file), shapes)


def read_ppocrlabel(text: str, file: Path, options: LabelOptions) -> Found:
    rows = [(number, *line.partition("\t")[::2]) for number, line in filled_lines(text)]
    resolve, pictures = PathResolver(file, (path for _, path, _ in rows[:50])), []
    for number, path, boxes in rows:
        with expecting("ppocrlabel", f"{file}:{number}"):
            shapes = [
                Shape(around(box["points"], ordered=True), str(box["transcription"]))
                for box in json.loads(boxes)
            ]
        pictures.append(Picture(resolve(path), f"{file}:{number}", shapes))
    return read_shapes("ppocrlabel", pictures, file, options)
