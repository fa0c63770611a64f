"""Telling the pictures among a folder's files, so that none is passed over without a word."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from fedocr.core.paths import is_image_name
from fedocr.core.terminal import note

_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")
_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"II*\0", b"MM\0*", b"\0\0\0\x0cjP  ")
_DRAWINGS = (".pdf", ".svg", ".svgz", ".eps", ".djvu", ".wmf", ".emf", ".ico", ".xcf")
_NAMES_SHOWN = 5


def image_files(files: Iterable[str]) -> Iterator[str]:
    """Those that are images by their name or their content. Drawings are left out, with a note."""
    drawings = []
    for file in files:
        if file.lower().endswith(_DRAWINGS):
            drawings.append(file)
        elif is_image_name(file) or _starts_as_image(file):
            yield file
    _note_left_out(drawings, "Convert such files to PNG.")


def note_unnamed(files: Iterable[str], used: set[str]) -> None:
    """For a reader that knows images only by their suffixes."""
    others = (file for file in files if not is_image_name(file) and file not in used)
    _note_left_out(list(image_files(others)), "Give each image its suffix, such as .jpg.")


def is_heic(head: bytes) -> bool:
    """By a file's first 32 bytes."""
    return head[4:8] == b"ftyp" and any(brand in head[8:] for brand in _HEIC_BRANDS)


def _starts_as_image(file: str) -> bool:
    try:
        if file.endswith((".txt", ".json", ".xml")) or not Path(file).is_file():
            return False
        with Path(file).open("rb") as stream:
            head = stream.read(32)
    except OSError:
        return False
    is_bitmap = head[:2] == b"BM" and head[6:10] == bytes(4)
    is_boxed = head[8:12] in (b"WEBP", b"avif") or is_heic(head)
    return head.startswith(_STARTS) or is_bitmap or is_boxed


def _note_left_out(files: Sequence[str], cure: str) -> None:
    if files:
        more = f" and {len(files) - _NAMES_SHOWN:,} more" * (len(files) > _NAMES_SHOWN)
        note(f"warning: left out {', '.join(files[:_NAMES_SHOWN])}{more}. {cure}")
