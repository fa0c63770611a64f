"""An annotation file for each image, beside it or in a folder of its own."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fedocr.core.errors import UserError
from fedocr.core.paths import is_image_name
from fedocr.data.formats.discovery import Part, choose, is_labelme, one_part, read_head
from fedocr.data.formats.fields import Found
from fedocr.data.formats.finder import ImageFinder, Locator
from fedocr.data.formats.folders import PROSE
from fedocr.data.formats.json_boxes import labelme_picture
from fedocr.data.formats.json_labels import parse_json
from fedocr.data.formats.pairs import read_pairs, read_texts
from fedocr.data.formats.shapes import Picture, names_are_texts, read_shapes
from fedocr.data.formats.text_boxes import icdar_picture, text_box_format, yolo_names, yolo_picture
from fedocr.data.formats.xml_labels import xml_format, xml_pictures
from fedocr.data.options import LabelOptions

_TEXT = (".txt", ".gt", ".label", ".lab")
_SUFFIXES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("pairs", "yolo", "icdar-boxes"), _TEXT),
    **dict.fromkeys(("voc", "page", "alto"), (".xml",)),
    "labelme": (".json",),
}


def sidecar_format(head: str) -> str | None:
    return "labelme" if is_labelme(head) else xml_format(head) or text_box_format(head)


def find_sidecars(
    root: Path, files: list[str], finder: ImageFinder, part: Part, options: LabelOptions
) -> tuple[str, list[str]] | None:
    """Their format, and the files of one part."""
    found: dict[str, list[str]] = {}
    for suffixes in ((".xml",), (".json",), _TEXT):
        group = [file for file in files if file.lower().endswith(suffixes)]
        group = [file for file in group if not PROSE.match(Path(file).name) or _image(file, finder)]
        if suffixes is _TEXT:
            group = _text_sidecars(group, finder, sum(map(is_image_name, files)))
            for kind, own in _by_kind(group, finder, options.label_format):
                found.setdefault(kind, []).extend(own)
        else:
            for file in group:
                if (kind := sidecar_format(read_head(file)) or "") in _SUFFIXES:
                    found.setdefault(kind, []).append(file)
    # A page's text beside its PAGE or ALTO file has no boxes, so the richer format comes first.
    order = [options.label_format] if options.label_format else sorted(found, key=_rank)
    if not (format := next((name for name in order if name in found), None)):
        return None
    return format, _in_image_set(one_part(found[format], root, part), root, part)


def read_sidecars(
    format: str, files: list[str], source: Path, finder: ImageFinder, options: LabelOptions
) -> Found:
    pictures: list[Picture] = []
    if _SUFFIXES[format] is _TEXT:
        images = {file: _image(file, finder) or f"{file.rpartition('.')[0]}.png" for file in files}
        if format == "pairs":
            return read_pairs(images, options.encoding)
        names = yolo_names(Path(files[0]), options) if format == "yolo" else []
        for file, text in zip(files, read_texts(files, options.encoding), strict=True):
            pictures.append(
                yolo_picture(text, Path(file), images[file], names)
                if format == "yolo"
                else icdar_picture(text, Path(file), images[file])
            )
        return read_shapes(format, pictures, source, options)
    for path in map(Path, files):
        locate = Locator(path, finder, search_first=True)
        if format == "labelme":
            document = parse_json(read_texts([str(path)], options.encoding)[0], path)
            pictures.append(labelme_picture(document, path, locate, options))
        else:
            pictures += xml_pictures(format, path.read_bytes(), path, locate, options)
    shapes = [shape for picture in pictures for shape in picture.shapes]
    names = [shape.name for shape in shapes]
    # VOC's names are classes, unless they are as unlike words as plates and readings are.
    free = format == "labelme" or all(re.search(r"\d", name) for name in names)
    if free and not any(shape.text for shape in shapes) and names_are_texts(names):
        pictures = [
            replace(p, shapes=[s._replace(text=s.name) for s in p.shapes]) for p in pictures
        ]
    return read_shapes(format, pictures, source, options)


def _by_kind(
    files: list[str], finder: ImageFinder, format: str | None
) -> Iterator[tuple[str, list[str]]]:
    """Files are judged together, unless images have several, as in SROIE's box/ and entities/."""
    several = len({_image(file, finder) or file for file in files}) < len(files) * 0.75
    folders: dict[str, list[str]] = {}
    for file in files:
        folders.setdefault(Path(file).parent.name if several else "", []).append(file)
    for own in folders.values():
        heads = filter(str.strip, map(read_head, own[:: len(own) // 50 + 1]))
        kinds = Counter(text_box_format(head) or "pairs" for head in heads)
        if format and _SUFFIXES.get(format) is _TEXT and not several:
            yield format, own
        else:
            yield max(kinds, key=kinds.__getitem__, default="pairs"), own


def _rank(format: str) -> int:
    return ("page", "alto", "icdar-boxes", "pairs", "labelme", "voc", "yolo").index(format)


def _image(file: str, finder: ImageFinder) -> str | None:
    stem = Path(file).stem
    return finder.find(stem, file) or finder.find(re.sub(r"^gt_|[_.]gt$", "", stem), file)


def _text_sidecars(files: list[str], finder: ImageFinder, images: int) -> list[str]:
    """Those with an image, and those among them that have lost theirs, which is then reported."""
    matched = {file for file in files if _image(file, finder)}
    if len(matched) < 2 and len(matched) < images / 2:
        return []
    layouts = {(Path(file).parent, re.sub(r"\d+", "0", Path(file).name)) for file in matched}
    return [
        file
        for file in files
        if file in matched or (Path(file).parent, re.sub(r"\d+", "0", Path(file).name)) in layouts
    ]


def _in_image_set(files: list[str], root: Path, part: Part) -> list[str]:
    """Pascal VOC keeps all annotations together, and lists each part's."""
    lists = [root / "ImageSets/Main" / f"{name}.txt" for name in ("train", "val", "test")]
    if len(lists := [file for file in lists if file.is_file()]) < 2:
        return files
    chosen = choose(lists[0].parent, lists, part)
    stems = {line.strip() for line in read_texts([str(chosen)], None)[0].splitlines()}
    if not (listed := [file for file in files if Path(file).stem in stems]):
        raise UserError(f"{chosen} lists none of the annotations. Name their folder instead.")
    return listed
