"""Labels that a tree of files holds: `.gt.txt` beside each image, or a folder for each label."""

from collections.abc import Iterable
from pathlib import Path

from fedocr.core.encoding import decode, guess_code_page, marked_encoding
from fedocr.core.errors import UserError
from fedocr.core.paths import IMAGE_FOLDERS, is_image_name, readable_name, walk_files
from fedocr.core.sample import Sample
from fedocr.core.terminal import note
from fedocr.data.formats.fields import trimmed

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


def read_pairs(truths: list[str], images: dict[str, str], encoding: str | None) -> list[Sample]:
    contents = [Path(truth).read_bytes() for truth in truths]
    legacy = {} if encoding else {i: c for i, c in enumerate(contents) if not _is_unicode(c)}
    page = None
    if legacy:  # One line says little about its code page, so judge them together.
        page = guess_code_page(b"\n".join(legacy.values()), Path(truths[min(legacy)]))
    samples = []
    for index, (truth, content) in enumerate(zip(truths, contents, strict=True)):
        text = trimmed(decode(content, Path(truth), page if index in legacy else encoding))
        if "\n" in text or "\r" in text:
            raise UserError(f"{truth}:2: this file has several lines. Give each its own image.")
        image = image_of(truth, images) or f"{truth[: -len(_TRUTH)]}.png"
        samples.append(Sample(image, text, None, f"{truth}:1"))
    return samples


def _is_unicode(content: bytes) -> bool:
    return bool(marked_encoding(content)) or content.decode(errors="ignore").encode() == content


def read_tree(folder: Path, encoding: str | None) -> list[Sample]:
    root = folder.absolute()
    files = list(walk_files(root))
    if truths := list(filter(is_truth_file, files)):
        samples = read_pairs(truths, images_by_stem(files), encoding)
    else:
        samples = _read_label_folders(root, files)
    if not samples:
        raise UserError(
            f"{folder} holds no labels. Add a labels.csv with the columns path,text, "
            "or name the label file itself."
        )
    if (unused := sum(map(is_image_name, files)) - len(samples)) > 0:
        note(f"{folder}: {unused} images have no label of their own and are left out.")
    return samples


def _read_label_folders(root: Path, files: list[str]) -> list[Sample]:
    start = len(str(root).rstrip("/")) + 1
    samples = []
    for file in filter(is_image_name, files):
        label, inside, _ = file[start:].replace("\\", "/").partition("/")
        if inside:
            samples.append(Sample(file, readable_name(label)))
    # A lone `images` folder has lost its label file; it does not show the word "images".
    labels = {sample.text.lower() for sample in samples}
    return [] if len(labels) <= 3 and labels & set(IMAGE_FOLDERS) else samples
