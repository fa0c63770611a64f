"""Finding the image files that a label file means."""

# Plain strings rather than pathlib, which costs seconds on half a million lines.
# ruff: noqa: PTH110, PTH112, PTH118, PTH119, PTH208

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from fedocr.core.text import clean_text

IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp"),
    *(".webp", ".gif", ".pbm", ".pgm", ".ppm", ".pnm", ".avif", ".heic", ".heif", ".hif"),
    *(".jp2", ".j2k", ".jpx", ".jpf", ".apng", ".mpo", ".pjpeg"),
    # These cannot be read. They are listed so that each is reported, and none is passed over.
    *(".jxl", ".jxr", ".dng", ".cr2", ".cr3", ".nef", ".arw", ".orf", ".raf", ".rw2"),
    *(".psd", ".tga", ".pcx", ".qoi", ".exr", ".dib", ".pam", ".dcm"),
)
IMAGE_FOLDERS = ("images", "imgs", "img", "image", "crop_img", "crops")
_SYSTEM_FOLDERS = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "lost+found")


def is_image_name(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES)


def visible_entries(folder: str | Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        shown = [e for e in entries if e.name[0] != "." and e.name not in _SYSTEM_FOLDERS]
    return sorted(shown, key=lambda entry: entry.name)


def walk_files(folder: str | Path, _above: tuple[str, ...] = ()) -> Iterator[str]:
    """Visible files in sorted order. Links are followed, but not round in a circle."""
    real = os.path.realpath(folder)
    if real not in _above:
        for entry in visible_entries(folder):
            if entry.is_dir():
                yield from walk_files(entry.path, (*_above, real))
            else:
                yield entry.path


def readable_name(name: str) -> str:
    """A name from the file system as clean text, whatever the locale."""
    return clean_text(name.encode(errors="surrogateescape").decode(errors="replace"))


class PathResolver:
    """Turns paths as a label file spells them into absolute paths on this machine.

    Each written folder is matched to one real folder, once. Searching anew for every file
    would replace a missing `train/1.png` with some other `1.png`. Where several folders
    could be meant, the one that holds most of the `examples` wins.
    """

    def __init__(self, label_file: Path, examples: Iterable[str] = ()) -> None:
        self._examples = [_split(example) for example in examples]
        self._base = os.path.realpath(label_file.parent)
        self._stem = label_file.stem
        self._candidates: dict[str, list[str]] = {}
        self._settled: dict[str, str] = {}
        self._taken: set[str] = set()
        self._listings: dict[str, dict[str, str | None]] = {}

    def __call__(self, written: str) -> str:
        if "\\" in written and os.path.exists(literal := os.path.join(self._base, written)):
            return literal
        head, name = _split(written)
        if (folder := self._settled.get(head)) is not None:
            return self._child(folder, name) or os.path.join(folder, name)
        if head not in self._candidates:
            self._candidates[head] = self._folders(head)
        for folder in self._candidates[head]:
            if folder not in self._taken and (found := self._child(folder, name)):
                self._settle(head, folder)
                return found
        return os.path.join(self._base, head.removeprefix("./"), name)

    def _settle(self, head: str, folder: str) -> None:
        self._settled[head] = folder
        last = head.rstrip("/").rpartition("/")[2]
        if head and _key(last) != _key(os.path.basename(folder)):
            self._taken.add(folder)  # Or a/1.png and b/1.png could both become 1.png.

    def _folders(self, head: str) -> list[str]:
        """The existing folders that `head` may mean, likeliest first."""
        parts = [part for part in head.split("/") if part not in ("", ".")]
        if head and (exact := self._descend("/" if head[0] == "/" else self._base, parts)):
            self._settled[head] = exact
            return [exact]
        parents = [str(parent) for parent in Path(self._base).parents][:3]
        tries = [(self._base, parts)]
        if parts:
            tries += [(parent, parts) for parent in parents]
        split = self._stem.rpartition("_")[2]  # instances_train.json, beside or above train/
        for root in (self._base, *parents[:1]):
            for name in (self._stem, split, self._stem.partition("_")[0], *IMAGE_FOLDERS):
                tries += [(root, [name, *parts]), (root, [name, split, *parts])]
        for start in range(1, len(parts)):  # The tail of a path on someone else's machine.
            tries += [(root, parts[start:]) for root in (self._base, *parents[:1])]
        if parts:
            tries += [(self._base, []), *((self._base, [name]) for name in IMAGE_FOLDERS)]
        found = (self._descend(root, below) for root, below in tries)
        names = [name for folder, name in self._examples if folder == head]
        hits = {f: sum(bool(self._child(f, name)) for name in names) for f in found if f}
        return [folder for folder, count in hits.items() if count == max(hits.values())]

    def _descend(self, folder: str, parts: list[str]) -> str | None:
        for part in parts:
            child = self._child(folder, part)
            if child is None or not os.path.isdir(child):
                return None
            folder = os.path.realpath(child) if part == ".." else child
        return folder

    def _child(self, folder: str, name: str) -> str | None:
        """Windows ignores case, and macOS how accents are stored; their users' files do too."""
        path = f"{folder.rstrip(os.sep)}{os.sep}{name}"
        if os.path.exists(path):
            return path
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            try:
                for entry in os.listdir(folder):
                    key = _key(entry)
                    listing[key] = None if key in listing else entry
            except OSError:
                pass  # An unreadable folder holds no match.
        match = self._listings[folder].get(_key(name))
        return match and os.path.join(folder, match)


def _split(written: str) -> tuple[str, str]:
    head, slash, name = written.replace("\\", "/").rpartition("/")
    return head + slash, name


def _key(name: str) -> str:
    return name.lower() if name.isascii() else readable_name(name).casefold()
