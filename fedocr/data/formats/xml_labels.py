"""Pascal VOC, CVAT, PAGE and ALTO, parsed without entities and without the network."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.data.formats.boxes import Box, around, between, numbers_in, turned, upright
from fedocr.data.formats.classes import character_named
from fedocr.data.formats.fields import column_key, find_columns
from fedocr.data.formats.finder import Locator, image_size
from fedocr.data.formats.shapes import Picture, Shape, expecting
from fedocr.data.options import LabelOptions

MAX_BYTES = 2**29
_ROOTS = {"annotation": "voc", "annotations": "cvat", "PcGts": "page", "alto": "alto"}
_ROOT = re.compile(r"<(?![?!])(?:[\w.-]+:)?([\w.-]+)")
_TEXT_LIKE = re.compile(r"text|ocr|transcri|number|digits|reading|char|plate.?no", re.IGNORECASE)
_ABOUT = re.compile(r"type|colou?r|quality|lang|font|size|count$|conf|score|.of.", re.IGNORECASE)


def looks_like_xml(head: str) -> bool:
    return bool(re.match(r"\s*<(\?xml|!DOCTYPE|!--|[A-Za-z][\w:.-]*(\s+[\w:]+=|\s*>\s*<))", head))


def xml_format(head: str) -> str | None:
    root = _ROOT.search(re.sub(r"<!--.*?(-->|\Z)", "", head, flags=re.DOTALL))
    return _ROOTS.get(root[1]) if root and looks_like_xml(head) else None


def xml_pictures(
    format: str, content: bytes, file: Path, locate: Locator, options: LabelOptions
) -> list[Picture]:
    root = _parse(content, file, options.encoding)
    reader = {"voc": _voc, "cvat": _cvat, "page": _page, "alto": _alto}[format]
    with expecting(format, file):
        return list(reader(root, file, locate, options))


def _parse(content: bytes, file: Path, encoding: str | None) -> Element:
    from defusedxml import DefusedXmlException, ElementTree

    if len(content) > MAX_BYTES:
        raise UserError(f"{file} is over the limit of 512 MiB for XML. Export it in parts.")
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", content, re.IGNORECASE)
    text = decode(content, file, encoding or (declared[1].decode() if declared else None))
    try:
        root = ElementTree.fromstring(text.lstrip())
    except DefusedXmlException:
        raise UserError(
            f"{file} declares XML entities, which are never expanded. Remove its DOCTYPE."
        ) from None
    except ParseError as error:
        raise UserError(
            f"{file}:{error.position[0]}: this is not valid XML ({error}). Export it again."
        ) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _attribute_text(attributes: dict[str, str], options: LabelOptions, file: Path) -> str | None:
    """The text among a shape's attributes, whose names the annotator chose."""
    if options.text_column:
        wanted = column_key(options.text_column)
        return next((v for name, v in attributes.items() if column_key(name) == wanted), None)
    if (known := find_columns(tuple(attributes)).text) is not None:
        return list(attributes.values())[known]
    flags = ("", "true", "false")
    if names := [n for n, v in attributes.items() if v.lower() not in flags and n != "rotation"]:
        likely = [name for name in names if _TEXT_LIKE.search(name) and not _ABOUT.search(name)]
        if len(likely) == 1:
            return attributes[likely[0]]
        raise UserError(
            f"{file}: cannot tell which attribute is the text: {', '.join(names)}. "
            "Name it with --text-column."
        )
    return None


def _shape(
    box: Box | None, name: str, attributes: dict[str, str], options: LabelOptions, file: Path
) -> Shape:
    named = options.text_column or find_columns(tuple(attributes)).text is not None
    if character_named(name) and not named:  # Its attributes are about something else.
        return Shape(box, None, name)
    return Shape(box, _attribute_text(attributes, options, file), name)


def _voc(root: Element, file: Path, locate: Locator, options: LabelOptions) -> Iterator[Picture]:
    shapes = []
    for item in root.iter("object"):
        for part in (item, *item.findall("part")):
            sides = [part.findtext(f"bndbox/{side}") for side in ("xmin", "ymin", "xmax", "ymax")]
            if None in sides:
                raise ValueError("an object has no bndbox")
            attributes = {
                each.findtext("name", ""): each.findtext("value", "")
                for each in part.findall("attributes/attribute")
            }
            attributes |= {e.tag: e.text or "" for e in part if e.tag in ("text", "transcription")}
            box = between(*(float(side or "") for side in sides))
            shapes.append(_shape(box, part.findtext("name", "").strip(), attributes, options, file))
    # Renaming a pair of files leaves the old name inside, where it may mean another image.
    path = locate(file.stem, root.findtext("filename", "").strip() or file.stem)
    yield Picture(path, str(file), shapes)


def _cvat(root: Element, file: Path, locate: Locator, options: LabelOptions) -> Iterator[Picture]:
    if root.find("track") is not None:
        raise UserError(f"{file} is CVAT for video. Export it as CVAT for images.")
    for image in root.findall("image"):
        shapes = []
        for item in image:
            box: Box | None = None
            if item.tag == "box":
                box = between(*(float(item.attrib[side]) for side in ("xtl", "ytl", "xbr", "ybr")))
                centre = ((box[0] + box[4]) / 2, (box[1] + box[5]) / 2)
                box = turned(box, float(item.get("rotation", 0)), centre)
            elif item.tag == "polygon":
                box = around(numbers_in(item.attrib["points"]))
            elif item.tag != "tag":
                raise UserError(f"{file}: CVAT's {item.tag} shapes are not read. Draw boxes.")
            attributes = {a.get("name", ""): a.text or "" for a in item.findall("attribute")}
            shape = _shape(box, item.get("label", ""), attributes, options, file)
            if box or shape.text:
                shapes.append(shape)
        name = image.attrib["name"]
        yield Picture(locate(name), f"{file}: image {name}", shapes)


def _page(root: Element, file: Path, locate: Locator, options: LabelOptions) -> Iterator[Picture]:
    for page in root.iter("Page"):
        shapes = []
        for line in page.iter("TextLine"):
            coords = line.findall("Coords")[0]
            points = [
                float(point.attrib[axis]) for point in coords for axis in "xy"
            ]  # Before 2013.
            text = _page_text(line) or " ".join(map(_page_text, line.findall("Word")))
            shapes.append(Shape(around(points or numbers_in(coords.attrib["points"])), text))
        path = locate(page.get("imageFilename") or file.stem, file.stem)
        yield Picture(path, str(file), _scaled(shapes, page.get("imageWidth"), path))


def _page_text(element: Element) -> str:
    readings = sorted(element.findall("TextEquiv"), key=lambda e: int(e.get("index", 0)))
    return readings[0].findtext("Unicode", "") if readings else ""


def _alto(root: Element, file: Path, locate: Locator, options: LabelOptions) -> Iterator[Picture]:
    pages = list(root.iter("Page"))
    if len(pages) > 1:
        raise UserError(f"{file} is ALTO with several pages. Export a file for each image.")
    path = locate(root.findtext(".//fileName", "").strip() or file.stem, file.stem)
    shapes = []
    for line in root.iter("TextLine"):
        text = "".join(
            " " * (part.tag == "String") + part.get("CONTENT", "")
            for part in line
            if part.tag in ("String", "HYP")
        )
        if (polygon := line.find("Shape/Polygon")) is not None:
            box = around(numbers_in(polygon.attrib["POINTS"]))
        else:
            box = upright(*(float(line.attrib[n]) for n in ("HPOS", "VPOS", "WIDTH", "HEIGHT")))
        shapes.append(Shape(box, text))
    width = pages[0].get("WIDTH") if pages else None
    if not width and (unit := root.findtext(".//MeasurementUnit", "pixel").strip()) != "pixel":
        raise UserError(f"{file} is ALTO in {unit} with no page width. Export it in pixels.")
    yield Picture(path, str(file), _scaled(shapes, width, path))


def _scaled(shapes: list[Shape], page_width: str | None, path: str) -> list[Shape]:
    """A page may be measured in other units than its image's pixels."""
    width = float(page_width or 0)
    size = image_size(path) if width > 0 else None
    if not size or size[0] == width:
        return shapes
    scale = size[0] / width
    return [s._replace(box=tuple(round(n * scale, 2) for n in s.box or ())) for s in shapes]
