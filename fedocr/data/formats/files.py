"""Which reader a label file needs, by its content or by `--format`."""

import re
from functools import partial
from itertools import islice
from pathlib import Path

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.core.paths import PathResolver, is_image_name, visible_entries
from fedocr.data.formats import names, pairs, workbook
from fedocr.data.formats.discovery import Part, choose, read_head
from fedocr.data.formats.fields import IMAGE_SUFFIX, Found, filled_lines, head_lines
from fedocr.data.formats.finder import ImageFinder, Locator
from fedocr.data.formats.foreign import foreign_name, refuse_binary, refuse_text
from fedocr.data.formats.json_boxes import PPOCRLABEL, read_ppocrlabel
from fedocr.data.formats.json_labels import looks_like_json, read_json
from fedocr.data.formats.lists import LIST_FORMATS, is_id_list, list_format, read_list
from fedocr.data.formats.parquet import is_parquet, parquet_records
from fedocr.data.formats.records import read_records
from fedocr.data.formats.rows import exists, read_container, to_samples
from fedocr.data.formats.shapes import read_shapes
from fedocr.data.formats.sidecars import read_sidecars, sidecar_format
from fedocr.data.formats.table import looks_like_table, read_table
from fedocr.data.formats.tokens import decode_tokens
from fedocr.data.formats.xml_labels import looks_like_xml, xml_pictures
from fedocr.data.options import FORMATS, LabelOptions

_BOX_LIST = re.compile(r"\S+( \d+,\d+,\d+,\d+,\d+)+")  # It would pass for a path and a text.
# Formats that are read by the reader of another, which may name its own.
_WITHIN = {
    "csv": ("xlsx", "parquet"),
    "json": ("coco", "box-csv"),
    **dict.fromkeys(("box-csv", "label-studio", "cnocr", "indices"), ("xlsx", "parquet")),
}


def read_file(file: Path, part: Part, options: LabelOptions) -> Found:
    found, format = _read(file, part, options), options.label_format
    if format and found.format not in (format, *_WITHIN.get(format, ())):
        raise UserError(
            f"{file} is {FORMATS[found.format]}, not {FORMATS[format]}. Leave out --format."
        )
    return found


def _read(file: Path, part: Part, options: LabelOptions) -> Found:
    if file.is_char_device() or file.is_block_device():
        raise UserError(f"{file} is a device. Name a label file or its folder.")
    if is_image_name(file.name):
        raise UserError(f"{file} is an image, not a label file. Name a label file or its folder.")
    if file.is_file() and (found := _read_by_name(file, part, options)):
        return found
    content = file.read_bytes()
    refuse_binary(file, content[:16])
    text = decode(content, file, options.encoding, partial(_names_real_files, file))
    if not text or text.isspace():
        raise UserError(f"{file} is empty. Export the labels again.")
    try:
        return _read_text(text, file, options)
    except UserError:
        if not options.label_format:
            refuse_text(file, text)
        raise


def _read_by_name(file: Path, part: Part, options: LabelOptions) -> Found | None:
    """The formats whose readers open the file themselves, which a pipe does not allow."""
    if found := read_container(file, options.encoding):
        return found
    if is_parquet(file):
        found = decode_tokens(read_records(*parquet_records(file), file, 0, options), file, options)
        return found._replace(format="parquet") if found.format == "csv" else found
    head = read_head(file)
    if head.startswith("PK") and workbook.is_workbook(file):
        return _read_workbook(file, part, options)
    path, finder = str(file.absolute()), ImageFinder(file.parent)
    if pairs.is_truth_file(file.name):
        beside = pairs.images_by_stem(e.path for e in visible_entries(file.absolute().parent))
        if image := pairs.image_of(path, beside):
            return pairs.read_pairs({path: image}, options.encoding)
    format = options.label_format or sidecar_format(head)
    if format == "cvat":
        pictures = xml_pictures("cvat", file.read_bytes(), file, Locator(file), options)
        return read_shapes("cvat", pictures, file, options)
    if format in ("pairs", "yolo", "icdar-boxes", "voc", "page", "alto", "labelme"):
        return read_sidecars(format, [path], file, finder, options)
    if looks_like_xml(head) and not options.label_format:
        refuse_text(file, head)
        raise UserError(
            f"{file} is XML, but not Pascal VOC, CVAT, PAGE or ALTO. "
            "Convert it to a CSV with the columns path,text."
        )
    return None


def _read_workbook(file: Path, part: Part, options: LabelOptions) -> Found:
    sheets = workbook.sheets_as_csv(file)
    titles = [title for title, text in sheets.items() if looks_like_table(text, options)]
    if len(titles) > 1:
        try:
            titles = [choose(file, [Path(title) for title in titles], part).name]
        except UserError:
            raise UserError(
                f"{file} has labels on the sheets {', '.join(titles)}. Hide all but one."
            ) from None
    text = sheets[titles[0]] if titles else next(iter(sheets.values()), "")
    found = decode_tokens(read_table(text, file, options)._replace(native=False), file, options)
    workbook.check_texts(file, found.samples)
    return found._replace(format="xlsx") if found.format == "csv" else found


def _read_text(text: str, file: Path, options: LabelOptions) -> Found:
    format, head = options.label_format, [line.strip() for _, line in head_lines(text)]
    if format in ("json", "coco") or (format in (None, "label-studio") and looks_like_json(text)):
        return decode_tokens(read_json(text, file, options), file, options)
    only_images = all(map(is_image_name, head)) and not looks_like_table(text, options)
    if only_images and format in (None, "names", "ccpd"):
        resolve = PathResolver(file, head)
        return _read_names([resolve(line.strip()) for _, line in filled_lines(text)], file, options)
    if not format and not any(options.columns):
        if head and _BOX_LIST.fullmatch(head[0]):
            refuse_text(file, text)
        boxes = all(map(PPOCRLABEL.match, head)) and '"points"' in text
        format = "ppocrlabel" if boxes else list_format(text)
        if not format and not looks_like_table(text, options) and not foreign_name(text):
            finder = ImageFinder(file.parent, None if file.is_file() else [])
            named = re.search(IMAGE_SUFFIX, "".join(head))
            format = "pylaia" if not named and is_id_list(text, finder) else None
    if format == "ppocrlabel":
        return read_ppocrlabel(text, file, options)
    if format in LIST_FORMATS:
        found = Found(format, to_samples(read_list(format, text, file), file))
        return decode_tokens(found, file, options) if format == "pylaia" else found
    found = read_table(text, file, options)
    if format in ("names", "ccpd"):
        return _read_names([sample.path for sample in found.samples], file, options)
    return decode_tokens(found, file, options)


def _read_names(images: list[str], file: Path, options: LabelOptions) -> Found:
    if options.label_format == "names" or (options.name_pattern and not options.label_format):
        return names.read_names(images, options.name_pattern)
    if options.label_format == "ccpd" or names.are_ccpd(images):
        return names.read_ccpd(images)
    raise UserError(
        f"{file} lists images, but no row names an image and its text. Add the texts, or for "
        f"YOLO name the folder.{names.offer(images)}"
    )


def _names_real_files(file: Path, text: str) -> bool:
    resolve = PathResolver(file)
    found = re.finditer(rf'(?<![^\t,;|"\n])[^\t,;|"\n]+?{IMAGE_SUFFIX}', text)
    paths = islice((match[0].strip() for match in found if not match[0].isascii()), 20)
    return any(exists(resolve(path)) for path in paths)
