"""A text file for each image: `1.gt.txt` or `1.txt`."""

from collections.abc import Iterable
from pathlib import Path

from fedocr.core.encoding import decode, guess_code_page, marked_encoding
from fedocr.core.errors import UserError
from fedocr.core.paths import is_image_name, readable_name
from fedocr.core.sample import Sample
from fedocr.data.formats.fields import Found, trimmed
from fedocr.data.formats.foreign import refuse_text

_TRUTH = ".gt.txt"
_STAGES = (".bin", ".nrm", ".raw")  # ocropy's NAME.bin.png belongs to NAME.gt.txt.


def is_truth_file(name: str) -> bool:
    return name.lower().endswith(_TRUTH)


def images_by_stem(files: Iterable[str]) -> dict[str, str]:
    images: dict[str, str] = {}
    for file in filter(is_image_name, files):
        stem = readable_name(file).rpartition(".")[0]
        images[stem] = images[readable_name(file)] = file
        if stem.endswith(_STAGES):
            images.setdefault(stem[:-4], file)
    return images


def image_of(truth: str, images: dict[str, str]) -> str | None:
    return images.get(readable_name(truth[: -len(_TRUTH)]))


def missing_image(truth: str) -> str:
    return f"{truth[: -len(_TRUTH)]}.png"


def read_texts(files: list[str], encoding: str | None) -> list[str]:
    contents = [Path(file).read_bytes() for file in files]
    legacy = {} if encoding else {i: c for i, c in enumerate(contents) if not _is_unicode(c)}
    page = None
    if legacy:  # One line says little about its code page, so judge them together.
        page = guess_code_page(b"\n".join(legacy.values()), Path(files[min(legacy)]))
    return [
        decode(content, Path(file), page if index in legacy else encoding)
        for index, (file, content) in enumerate(zip(files, contents, strict=True))
    ]


def read_pairs(images: dict[str, str], encoding: str | None) -> Found:
    """`images` has the image of each text file."""
    samples = []
    for truth, content in zip(images, read_texts(list(images), encoding), strict=True):
        text = trimmed(content)
        if "\n" in text or "\r" in text:
            refuse_text(Path(truth), content)
            raise UserError(f"{truth}:2: this file has several lines. Give each its own image.")
        samples.append(Sample(images[truth], text, None, f"{truth}:1"))
    return Found("pairs", samples)


def _is_unicode(content: bytes) -> bool:
    return bool(marked_encoding(content)) or content.decode(errors="ignore").encode() == content
