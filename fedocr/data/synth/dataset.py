"""A generated data set on disk, of any size, in constant memory."""

import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from fedocr.core.files import atomic_writer, write_atomic
from fedocr.data.saving import image_name, png, save_lines
from fedocr.data.synth.render import RenderedLine

Generated = Iterable[tuple[str, RenderedLine]]


def write_dataset(out: Path, lines: Generated, alphabet: str, coco: bool) -> Path:
    """`images/` and `labels.csv`; `masks/` for lines that have one; `coco.json` if asked."""
    lines = _saving_masks(out / "masks", lines)
    if coco:
        lines = _saving_coco(out / "coco.json", lines, alphabet)
    return save_lines(out, ((line.image, text, None) for text, line in lines))


def _saving_masks(folder: Path, lines: Generated) -> Generated:
    for number, (text, line) in enumerate(lines):
        if line.mask is not None:
            write_atomic(folder / image_name(number), png(line.mask.astype(np.uint8)), sync=False)
        yield text, line


def _saving_coco(path: Path, lines: Generated, alphabet: str) -> Iterator[tuple[str, RenderedLine]]:
    category = {char: number for number, char in enumerate(alphabet, 1)}
    categories = [{"id": number, "name": char} for char, number in category.items()]
    with atomic_writer(path) as stream, TemporaryFile(dir=path.parent) as annotations:
        stream.write(f'{{"categories": {json.dumps(categories)},\n"images": ['.encode())
        boxes = 0
        for number, (text, line) in enumerate(lines):
            height, width = line.image.shape
            image = {"id": number, "file_name": f"images/{image_name(number)}", "text": text}
            stream.write(_item(image | {"width": width, "height": height}, first=not number))
            for char, box in zip(text, line.boxes, strict=True):
                boxes += 1
                annotation = {"id": boxes, "image_id": number, "category_id": category[char]}
                geometry = {"bbox": box, "area": box[2] * box[3], "iscrowd": 0}
                annotations.write(_item(annotation | geometry, first=boxes == 1))
            yield text, line
        stream.write(b'],\n"annotations": [')
        annotations.seek(0)
        shutil.copyfileobj(annotations, stream)
        stream.write(b"]}\n")


def _item(value: dict, first: bool) -> bytes:
    return (("\n" if first else ",\n") + json.dumps(value)).encode()
