"""The one reader and the one writer of labelled lines."""

import json
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain, islice
from pathlib import Path

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.core.files import atomic_writer, naming
from fedocr.core.paths import PathResolver, is_image_name, visible_entries
from fedocr.core.sample import Sample
from fedocr.core.terminal import note
from fedocr.data.formats import trees
from fedocr.data.formats.boxes import format_box, looks_like_box, parse_box
from fedocr.data.formats.discovery import Part, find_source
from fedocr.data.formats.fields import IMAGE_SUFFIX, Row
from fedocr.data.formats.idx import idx_dimensions, read_idx
from fedocr.data.formats.json_labels import looks_like_json, read_json
from fedocr.data.formats.lmdb_store import is_lmdb, read_lmdb
from fedocr.data.formats.table import read_table

_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b", b"%PDF")
_NEEDS_QUOTES = re.compile(r'[",\r\n]|^\s|\s$|^$')


def read_labels(source: Path, encoding: str | None = None, part: Part = "train") -> list[Sample]:
    """Read a label file of any supported format, or a folder; of one with both, only `part`.

    Images are not opened: `load_image` reports a missing or damaged one by its label's line.
    """
    source = Path(source)
    try:
        if source.is_dir():
            source = find_source(source, part)
        reader = trees.read_tree if source.is_dir() else _read_file
        samples = reader(source, encoding)
    except FileNotFoundError as error:
        raise UserError(
            f"{error.filename} does not exist. Name a label file or its folder."
        ) from None
    except OSError as error:
        raise UserError(f"{error.filename or source} cannot be read: {error.strerror}.") from None
    empty = [sample for sample in samples if not sample.text]
    if len(empty) == len(samples):
        raise UserError(f"{source} holds no labelled lines. Add rows of an image and its text.")
    if empty:
        note(f"{empty[0].origin}: the text is empty, as in {len(empty)} of {len(samples)} labels.")
    return samples


def write_labels(path: Path, samples: Iterable[Sample]) -> None:
    """Write a `path,text[,group][,box]` CSV in constant memory, with paths relative to it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    base = path.parent.resolve()

    @lru_cache(maxsize=1024)
    def prefix(folder: str) -> str:
        relative = Path(os.path.relpath(os.path.realpath(folder), base)).as_posix()
        return "" if relative == "." else f"{relative}/"

    # The header depends on which cells any row fills, so the rows wait in a file.
    with naming(path), tempfile.TemporaryFile("w+", encoding="ascii", dir=base) as rows:
        columns = {"path": True, "text": True, "group": False, "box": False}
        for sample in samples:
            folder, name = os.path.split(sample.path)
            row = {"path": prefix(folder) + name, "text": sample.text}
            if sample.group:
                row["group"] = sample.group
            if sample.box:
                row["box"] = format_box(sample.box)
            columns |= dict.fromkeys(row, True)
            rows.write(json.dumps(row) + "\n")
        rows.seek(0)
        header = [name for name, filled in columns.items() if filled]
        with atomic_writer(path) as stream:
            stream.write(f"{','.join(header)}\n".encode())
            for row in map(json.loads, rows):
                line = ",".join(_quote(row[name]) if name in row else "" for name in header)
                stream.write(f"{line}\n".encode(errors="surrogateescape"))


def _quote(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _read_file(file: Path, encoding: str | None) -> list[Sample]:
    if (stored := _read_container(file, encoding)) is not None:
        return stored
    if trees.is_truth_file(file.name):
        truth = file.absolute()
        images = trees.images_by_stem(entry.path for entry in visible_entries(truth.parent))
        if trees.image_of(str(truth), images):
            return trees.read_pairs([str(truth)], images, encoding)
    text = _read_text(file, encoding)
    if not text or text.isspace():
        raise UserError(f"{file} is empty. Export the labels again.")
    rows = read_json(text, file) if looks_like_json(text) else read_table(text, file)
    return list(_samples(rows, file))


def _read_container(file: Path, encoding: str | None) -> list[Sample] | None:
    if not file.is_file():  # A pipe can be read only once.
        return None
    if idx_dimensions(file):
        return read_idx(file)
    return read_lmdb(file, encoding) if is_lmdb(file) else None


def _read_text(file: Path, encoding: str | None) -> str:
    if file.is_char_device() or file.is_block_device():
        raise UserError(f"{file} is a device. Name a label file or its folder.")
    content = file.read_bytes()
    if is_image_name(file.name) or content.startswith(_BINARY_STARTS):
        raise UserError(
            f"{file} is an image, workbook or archive, not a label file. "
            "Unpack it, or save the labels as CSV with the columns path,text."
        )
    return decode(content, file, encoding, partial(_names_real_files, file))


def _names_real_files(file: Path, text: str) -> bool:
    resolve = PathResolver(file)
    found = re.finditer(rf'(?<![^\t,;|"\n])[^\t,;|"\n]+?{IMAGE_SUFFIX}', text)
    paths = islice((match[0].strip() for match in found if not match[0].isascii()), 20)
    return any(_exists(resolve(path)) for path in paths)


def _exists(path: str) -> bool:
    return os.path.exists(path)  # noqa: PTH110  (Path.exists raises on an overlong name.)


def _samples(rows: Iterator[Row], file: Path) -> Iterator[Sample]:
    first = list(islice(rows, 50))
    resolve, name = PathResolver(file, (row.path for row in first)), str(file)

    @lru_cache(maxsize=8)
    def stored_in(container: str) -> dict[str, Sample]:
        path = resolve(container)
        samples = _read_container(Path(path), None) if _exists(path) else None
        return {sample.path.rpartition("#")[2]: sample for sample in samples or ()}

    boxed = False
    for line, path, text, group, cell in chain(first, rows):
        origin = f"{name}:{line}" if line else name
        if not path:
            raise UserError(f"{origin}: the image's path is empty. Fill it in, or remove the row.")
        if text.startswith('[{"') and '"points"' in text:
            raise UserError(
                f"{origin}: these labels are boxes on whole pictures. Export cropped lines "
                "instead (in PPOCRLabel, Export Recognition Result writes rec_gt.txt)."
            )
        group = group and sys.intern(group)
        boxed = boxed or (bool(cell) and looks_like_box(cell))
        box = parse_box(cell, origin) if boxed else None
        container, _, key = path.rpartition("#")
        if container and not is_image_name(key) and (stored := stored_in(container).get(key)):
            yield replace(stored, text=text, group=group, origin=origin, box=box)
        else:
            yield Sample(resolve(path), text, group, origin, box=box)
