"""A folder for each label, where nothing suggests that the folders mean something else."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from statistics import correlation

from fedocr.core.paths import IMAGE_FOLDERS, is_image_name, readable_name
from fedocr.core.sample import Sample
from fedocr.data.formats.fields import IMAGE_SUFFIX
from fedocr.data.formats.finder import image_size
from fedocr.data.formats.names import likely_pattern, name_text

PROSE = re.compile(r"readme|source|licen[cs]e|notice|filestate", re.IGNORECASE)
_CONTAINERS = """sample data dataset set file photo pic picture scan frame word line page char
    character digit text plate captcha upload default raw original output input out result export
    train training test testing val valid validation label labelled labeled unlabelled unlabeled
    annotation mask jpg jpeg png jpegimage cropped processed resized clean noisy synth synthetic
    real generated batch part fold shard chunk cam camera device site meter client session day night
    easy hard good bad misc other new old dcim folder class sentence form document
    writer font positive negative front back bild bilder foto imagen imagem
    arial courier helvetica verdana calibri dejavu"""
_CONTAINER = re.compile(rf"({'|'.join([*_CONTAINERS.split(), *IMAGE_FOLDERS])})(e?s)?")
_ANNOTATION_SUFFIXES = (
    *(".xml", ".json", ".jsonl", ".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".arrow"),
    *(".mat", ".pkl", ".pickle", ".h5", ".hdf5", ".npy", ".npz", ".tfrecord", ".box", ".hocr"),
)
_ABOUT_THE_SET = re.compile(
    r"info|config|dataset.metadata|citation|stats|summary|model|weights|history", re.IGNORECASE
)
_BESIDE_A_PHOTO = (".xmp", ".aae", ".psd", ".zip")
_LABELLING = re.compile(r"label|gt|truth|annot|transcri|class|map|export", re.IGNORECASE)
_SERIES = re.compile(r"([A-Z]?[a-z]{2,}|v)(?:_|[ -]?(\d++)(?![a-z]{2}))")
_CAMERA_FOLDER = re.compile(r"1\d\d(APPLE|CANON|NIKON|MSDCF|MEDIA|GOPRO|ANDRO|OLYMP|_\w{4})")
_CAMERA = re.compile(r"(IMG|DSC[NF]?|PXL|DJI)[_-]?\d{4}|.*20\d\d-?\d\d-?\d\d[_T -]\d\d")


def folder_samples(root: Path, images: Sequence[str]) -> list[Sample]:
    return [Sample(image, parts[0]) for image in images if len(parts := _below(root, image)) > 1]


def unread_annotations(files: Sequence[str]) -> list[str]:
    """Files that may say what the images show."""
    images = [Path(file) for file in files if is_image_name(file)]
    stems, folders = {image.stem for image in images}, {image.parent.name for image in images}
    found = []
    for file in (Path(file) for file in files if not is_image_name(file)):
        if PROSE.match(file.name) or not file.is_file() or _numbers_folders(file, folders):
            continue
        if file.suffix.lower() in _ANNOTATION_SUFFIXES:
            annotates = file.stem in stems or not _is_about_the_set(file, stems | folders)
        elif file.suffix.lower() in ("", ".txt", ".lst", ".list", ".gt", ".dat", ".yaml", ".yml"):
            annotates = file.stem in stems or _lists_images(file, stems, folders, len(images))
        else:
            annotates = file.stem in stems and file.suffix.lower() not in _BESIDE_A_PHOTO
        if annotates:
            found.append(str(file))
            if len(found) == 3:
                break
    return found


def _numbers_folders(file: Path, folders: set[str]) -> bool:
    """As Keras's class_indices.json does, which adds nothing to their names."""
    if file.stat().st_size > 200 * len(folders):
        return False
    words = re.findall(r'[^\s,:"{}\[\]]+', file.read_text(errors="replace"))
    numbers = set(map(str, range(len(folders))))
    return len(words) <= 2 * len(folders) and folders <= set(words) <= folders | numbers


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
    if _are_nested(paths, names):
        return f"the images lie in further folders within {shown}"
    return _why_not_texts(root, [i for i in images if len(_below(root, i)) > 1], names, shown)


def _are_nested(paths: list[list[str]], names: list[str]) -> bool:
    """Whether the inner folders may be the labels, and not batches or writers within them."""
    inner = sorted({part for parts in paths for part in parts[1:-1]})
    if sum(len(parts) > 2 for parts in paths) <= len(paths) / 2 or all(map(_is_container, inner)):
        return False
    words = all(len(part) > 2 or re.fullmatch(r"[a-z]\d", part) for part in inner)
    return not (words and max(map(len, names)) == 1)


def _why_not_texts(root: Path, images: list[str], names: list[str], shown: str) -> str | None:
    pattern, scattered = likely_pattern(images), len(names) <= 5 and _are_scattered(images)
    one_each = len(images) == len(names) > 4  # Nobody makes so many albums of one picture.
    images = images[:: len(images) // 60 + 1]
    folders = [_below(root, image)[0] for image in images]
    files = [Path(image).stem for image in images]
    aspects = [size[0] / size[1] if (size := image_size(image)) else 0 for image in images]
    if pattern == "(.+)" and len(files) < 8 and not re.search(r"\d", "".join(files)):
        pattern = None  # A few files named by hand.
    in_names = f"the names of the images say more than the folders {shown}"
    characters = max(map(len, names)) == 1
    if _grow_with(aspects, [name_text(image, pattern) for image in images]):
        if not _grow_with(aspects, folders):
            return in_names
    elif _grow_with(aspects, folders):
        return None
    if pattern and (pattern.startswith(r"^\d+_([^_]+)_") or (characters and min(aspects) > 2.5)):
        return in_names
    if characters:
        return None
    if _is_series(names):
        return f"the folders {shown} are numbered"
    if len(names) > 1 and all(a.lower() in b.lower() for a, b in zip(folders, files, strict=True)):
        return None  # The files repeat their folder's name.
    dated = all(map(_is_date, names))
    if all(map(_is_reading, names)) and not dated:
        narrow = any(0 < aspect < len(names[0]) + 0.5 for aspect in aspects)
        return in_names if pattern and _are_shards(names) and not narrow else None
    if len(names) == 1:
        return f"every image would read {names[0]!r}"
    if (pattern or scattered) and not (one_each and all(map(str.isalpha, names))):
        return in_names
    few = len(names) <= 3 or min(aspects) < 2
    albums = dated or (few and all(n.isalpha() and not n.isupper() for n in names))
    if albums and all(map(_CAMERA.match, files)):
        return f"{shown} look like albums of a camera's photos"
    return None


def _grow_with(aspects: list[float], texts: list[str]) -> bool:
    """Whether the images are wider where these texts are longer, as crops of them would be."""
    lengths = list(map(len, texts))
    if len(texts) < 5 or len(set(lengths)) < 3 or len(set(aspects)) < 3:
        return False
    return correlation(aspects, lengths) > 0.85


def _is_reading(name: str) -> bool:
    """A number, or a code such as a plate's."""
    if not re.search(r"\d", name):
        return False
    return name.upper() == name or bool(re.fullmatch(r"[a-z]{1,3}(\d{3,}|\d+[a-z]{2,3})", name))


def _are_shards(names: list[str]) -> bool:
    """000, 001 and so on."""
    return len(names) > 1 and names == [str(n).zfill(len(names[0])) for n in range(len(names))]


def _are_scattered(images: list[str]) -> bool:
    """Whether they are named by numbers too far apart for a counter, and too short for a time."""
    files = [Path(image).stem for image in images]
    numbers = {int(m[1]) for file in files if (m := re.fullmatch(r"(\d{4,9})(_\d+)?", file))}
    if len(numbers) <= max(3, len(files) / 2):
        return False
    gaps = sorted(b - a for a, b in pairwise(sorted(numbers)))
    return gaps[len(gaps) // 2] > 100


def _below(root: Path, image: str) -> list[str]:
    return readable_name(image[len(str(root).rstrip("/")) + 1 :]).replace("\\", "/").split("/")


def _is_container(name: str) -> bool:
    if _CAMERA_FOLDER.fullmatch(name):
        return True
    words = re.findall(r"[^\W\d_]+", name.lower())
    ends = [
        word for word in words[:1] + words[-1:] if len(words) == 1 or word not in ("new", "old")
    ]
    return any(map(_CONTAINER.fullmatch, ends))


def _is_series(names: list[str]) -> bool:
    """Such as lot1 and lot2, or ccpd_base and ccpd_blur. Lot 4471 and Lot 9023 count nothing."""
    found = [match for name in names if (match := _SERIES.match(name))]
    if len(found) < len(names) or len({match[1] for match in found}) > 1:
        return False
    numbers = [int(match[2]) for match in found if match[2] and not _is_date(match[2])]
    return not numbers or max(numbers) - min(numbers) < 100 * len(numbers)


def _is_date(name: str) -> bool:
    return bool(re.fullmatch(r"20[0-3]\d([-_.]?[01]\d([-_.]?[0-3]\d)?)?", name))
