"""Finding an image that a labelling tool knows only by an id or an address of its own."""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path, PurePath

from fedocr.core.paths import PathResolver, is_image_name, readable_name, walk_files

ANNOTATION_FOLDER = re.compile(
    r"(?<![a-z])(ann(ots?|otations?|s)?|labels?|gts?|ground.?truth|ascii|page|alto|xmls?|txts?"
    r"|jsons?|transcriptions?|lists?|splits?)(?![a-z])",
    re.IGNORECASE,
)


class ImageFinder:
    """Searches under `folder`, and beside it if it is a folder of annotations."""

    def __init__(self, folder: Path, files: Iterable[str] | None = None) -> None:
        self._folder, self._files = folder.absolute(), files

    @cached_property
    def _by_name(self) -> dict[tuple[str, ...], list[str]]:
        """By stem, and by folder and stem."""
        images = _images(walk_files(self._folder) if self._files is None else self._files)
        for folder in () if images else (self._folder, self._folder.parent):
            if ANNOTATION_FOLDER.search(folder.name):
                images = _images(walk_files(folder.parent))
                break
        by_name: dict[tuple[str, ...], list[str]] = defaultdict(list)
        for image in images:
            parts = _parts(image)
            by_name[(parts[-1],)].append(image)
            by_name[tuple(parts[-2:])].append(image)
        return by_name

    @cached_property
    def _image_folders(self) -> set[str]:
        folders = {image.rpartition("/")[0] for each in self._by_name.values() for image in each}
        return {name for folder in folders for name in _parts(folder)}

    def find(self, written: str, near: str | Path = "") -> str | None:
        """The image whose folders are most like those written and those of the file `near`."""
        *folders, stem = _parts(written)
        around = _parts(str(near))[:-1]
        last = next((f for f in reversed(folders) if f not in (".", "..")), None)
        found = self._by_name.get((last or (around or [""])[-1], stem), [])
        if not found and (not last or not folders[0] or ":" in folders[0]):  # Or another machine's.
            found = self._by_name.get((stem,), [])
        # A lost a/1.png is not b/1.png.
        shared = self._image_folders.intersection([*around, *folders[-1:]]) if found else set()
        found = [image for image in found if shared.issubset(_parts(image))]
        if len(found) > 1:
            name = PurePath(written).name
            found = [image for image in found if PurePath(image).name == name] or found
            wanted, nearby = _words(folders), _words(around)

            def likeness(image: str) -> tuple[int, int, int]:
                own = _words(_parts(image)[:-1])
                return (own & wanted).total(), (own & nearby).total(), -(own - nearby).total()

            best = max(map(likeness, found))
            found = [image for image in found if likeness(image) == best]
        return found[0] if len({image.rpartition("/")[0] for image in found}) == 1 else None


class Locator:
    """The images of one annotation file: where it says, or else where their names are."""

    def __init__(
        self, file: Path, finder: ImageFinder | None = None, search_first: bool = False
    ) -> None:
        """`search_first` spares each of many small files from listing the folders anew."""
        self._file, self._search_first = file.absolute(), search_first
        self._resolve, self._finder = PathResolver(file), finder or ImageFinder(file.parent)

    def __call__(self, *spellings: str) -> str:
        for written in spellings if self._search_first else ():
            if found := self._finder.find(written, self._file):
                return found
        for written in spellings:
            if os.path.isfile(path := self._resolve(written)):  # noqa: PTH113
                return path
            if found := self._finder.find(written, self._file):
                return found
        return self._resolve(next(filter(is_image_name, spellings), spellings[0]))


def image_size(path: str) -> tuple[int, int] | None:
    """Width and height as shown, from the header. A faulty image is reported when it is loaded."""
    from PIL import ExifTags, Image

    if not os.path.isfile(path):  # noqa: PTH113
        return None
    with suppress(Exception), warnings.catch_warnings(action="ignore"), Image.open(path) as image:
        # Asking a PNG for the EXIF that it lacks would decode it.
        exif = image.getexif() if "exif" in image.info else {}
        on_its_side = exif.get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
        return (image.height, image.width) if on_its_side else image.size
    return None


def _images(files: Iterable[str]) -> list[str]:
    images: list[str] = []
    with suppress(OSError):
        images.extend(filter(is_image_name, files))
    return images


def _parts(path: str) -> list[str]:
    path = readable_name(path).replace("\\", "/")
    return (path.rpartition(".")[0] if is_image_name(path) else path).split("/")


def _words(folders: list[str]) -> Counter[str]:
    return Counter(re.split(r"[\W_]", "/".join(folders).lower()))
