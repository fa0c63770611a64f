"""A folder for each label, where nothing suggests that the folders mean something else."""

import re
from collections.abc import Sequence
from pathlib import Path

from fedocr.core.paths import IMAGE_FOLDERS, is_image_name, readable_name
from fedocr.core.sample import Sample
from fedocr.data.formats.fields import IMAGE_SUFFIX
from fedocr.data.formats.finder import image_size
from fedocr.data.formats.names import likely_pattern

PROSE = re.compile(r"readme|source|licen[cs]e|notice|filestate", re.IGNORECASE)
_CONTAINERS = """sample data dataset set file photo pic picture scan frame word line page char
    character digit text plate captcha upload default raw original output input out result export
    train training test testing val valid validation label labelled labeled unlabelled unlabeled
    annotation mask jpg jpeg png jpegimage cropped processed resized clean noisy synth synthetic
    real generated batch part fold shard chunk cam camera device site meter client session day night
    easy hard good bad misc other new old dcim folder class sentence form document"""
_CONTAINER = re.compile(rf"({'|'.join([*_CONTAINERS.split(), *IMAGE_FOLDERS])})(e?s)?")
_ANNOTATION_SUFFIXES = (
    *(".xml", ".json", ".jsonl", ".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".arrow"),
    *(".mat", ".pkl", ".pickle", ".h5", ".hdf5", ".npy", ".npz", ".tfrecord", ".box", ".hocr"),
)
_ABOUT_THE_SET = re.compile(r"info|config|dataset.metadata|citation|stats|summary", re.IGNORECASE)
_LABELLING = re.compile(r"label|gt|truth|annot|transcri|class|map|export", re.IGNORECASE)
_CAMERA = re.compile(r"(IMG|DSC[NF]?|PXL|DJI)[_-]?\d{4}|.*20\d\d-?\d\d-?\d\d[_T -]\d\d")


def folder_samples(root: Path, images: Sequence[str]) -> list[Sample]:
    return [Sample(image, parts[0]) for image in images if len(parts := _below(root, image)) > 1]


def unread_annotations(files: Sequence[str]) -> list[str]:
    """Files that may say what the images show."""
    images = [Path(file) for file in files if is_image_name(file)]
    stems, folders = {image.stem for image in images}, {image.parent.name for image in images}
    found = []
    for file in (Path(file) for file in files if not is_image_name(file)):
        if PROSE.match(file.name) or not file.is_file():
            continue
        if file.suffix.lower() in _ANNOTATION_SUFFIXES:
            annotates = file.stem in stems or not _is_about_the_set(file, stems | folders)
        elif file.suffix.lower() in ("", ".txt", ".lst", ".list", ".gt", ".dat", ".yaml", ".yml"):
            annotates = file.stem in stems or _lists_images(file, stems, folders, len(images))
        else:
            annotates = file.stem in stems and file.suffix.lower() not in (".xmp", ".aae", ".psd")
        if annotates:
            found.append(str(file))
            if len(found) == 3:
                break
    return found


def _is_about_the_set(file: Path, names: set[str]) -> bool:
    if _ABOUT_THE_SET.search(file.stem):
        return True
    if file.suffix != ".json" or file.stat().st_size > 2000 or _LABELLING.search(file.stem):
        return False
    text = file.read_text(errors="replace")
    return not re.search(IMAGE_SUFFIX, text) and names.isdisjoint(re.findall(r'"([^"]*)"', text))


def _lists_images(file: Path, stems: set[str], folders: set[str], count: int) -> bool:
    with file.open("rb") as stream:
        head = stream.read(1 << 20).decode(errors="replace")
    lines = [line.strip() for line in head.splitlines() if line.strip()]
    if set(lines) >= folders or all(map(is_image_name, lines)):
        return False  # It only repeats the folders, or lists images.
    if _LABELLING.search(file.stem):
        return True
    rows = sum(bool(re.search(IMAGE_SUFFIX, ln)) or ln.split()[0] in stems for ln in lines)
    return rows > len(lines) / 2 or len(lines) == count > 2


def why_not_labels(root: Path, images: Sequence[str], people: bool) -> str | None:
    """What speaks against the folders' names as texts, or as the names of `people`."""
    paths = [parts for image in images if len(parts := _below(root, image)) > 1]
    names = sorted({parts[0] for parts in paths})
    shown = ", ".join(names[:4]) + (", ..." if len(names) > 4 else "")
    if len(names) <= 3 and {name.lower() for name in names} & set(IMAGE_FOLDERS):
        return f"folders such as {shown} only hold images"
    if people:
        return None
    containers = list(filter(_is_container, names))
    plural = any(name.endswith("s") for name in containers)
    if len(containers) > len(names) / 2 or (plural and len(names) <= 3):
        return f"folders such as {shown} only hold images"
    characters = all(len(name) == 1 for name in names)
    inner = {part for parts in paths for part in parts[1:-1]}
    if sum(len(parts) > 2 for parts in paths) > len(paths) / 2 and not (
        all(map(_is_container, inner)) or (characters and min(map(len, inner)) > 2)
    ):
        return f"the images lie in further folders within {shown}"
    pattern = likely_pattern(images)
    if pattern == "(.+)" and len(paths) < 8 and not re.search(r"\d", "".join(p[-1] for p in paths)):
        pattern = None  # A few files named by hand.
    if pattern and (pattern.startswith(r"^\d+_([^_]+)_") or _are_long(images, names)):
        return f"the names of the images say more than the folders {shown}"
    if characters:
        return None
    if _is_series(names):
        return f"the folders {shown} are numbered"
    if all(parts[0].lower() in parts[-1].lower() for parts in paths) and len(names) > 1:
        return None  # The files repeat their folder's name.
    if all(re.fullmatch(r"[\d.,]+", name) and not _is_date(name) for name in names):
        return None
    if len(names) == 1 and not (names[0].upper() == names[0] and re.search(r"\d", names[0])):
        return f"every image would read {names[0]!r}"
    if pattern and not all(name.upper() == name and re.search(r"\d", name) for name in names):
        return f"the names of the images say more than the folders {shown}"
    wordy = all(name.isalpha() or _is_date(name) for name in names)
    if wordy and all(_CAMERA.match(parts[-1]) for parts in paths):
        return f"{shown} look like albums of a camera's photos"
    return None


def _are_long(images: Sequence[str], names: list[str]) -> bool:
    """Whether the images are far wider than the one character that their folders name."""
    sizes = (image_size(image) for image in images[:: len(images) // 9 + 1])
    return max(map(len, names)) == 1 and all(size and size[0] > 2.5 * size[1] for size in sizes)


def _below(root: Path, image: str) -> list[str]:
    return readable_name(image[len(str(root).rstrip("/")) + 1 :]).replace("\\", "/").split("/")


def _is_container(name: str) -> bool:
    words = re.findall(r"[^\W\d_]+", name.lower())
    ends = [
        word for word in words[:1] + words[-1:] if len(words) == 1 or word not in ("new", "old")
    ]
    return any(map(_CONTAINER.fullmatch, ends))


def _is_series(names: list[str]) -> bool:
    """Such as lot1 and lot2, or ccpd_base and ccpd_blur. Plates share capitals, not words."""
    starts = {m and m[1] for m in (re.match(r"([A-Z]?[a-z]{2,})(?:_|[ -]?\d)", n) for n in names)}
    return len(starts) == 1 and None not in starts


def _is_date(name: str) -> bool:
    return bool(re.fullmatch(r"20[0-3]\d([-_.]?[01]\d([-_.]?[0-3]\d)?)?", name))
