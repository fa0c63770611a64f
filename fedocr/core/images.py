"""Any image, from a file or an array, as the 8-bit grey picture that a person would see."""

import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

import cv2
import numpy as np

from fedocr.core.colour import to_grey
from fedocr.core.decoding import Opened, decode, from_pillow, read_stream
from fedocr.core.errors import UserError
from fedocr.core.files import recorders
from fedocr.core.paths import walk_files
from fedocr.core.pictures import image_files
from fedocr.core.sample import Sample
from fedocr.core.spec import Grey

if TYPE_CHECKING:
    import PIL.Image

ImageSource: TypeAlias = (
    "str | os.PathLike[str] | Sample | np.ndarray | PIL.Image.Image | bytes | BinaryIO"
)


def load_image(source: ImageSource, grey: Grey = "luma", opened: Opened = None) -> np.ndarray:
    """A 2-D uint8 array. Colour arrays are BGR or BGRA; a grey uint8 one is not copied."""
    return to_grey(load_picture(source, grey, opened), grey)


def load_picture(source: ImageSource, grey: Grey, opened: Opened = None) -> np.ndarray:
    """Opaque uint8 pixels, still BGR if `grey` depends on what surrounds a pixel.

    A line is cut out of these, and then goes through `to_grey`.
    """
    if isinstance(source, str | os.PathLike):
        source = Sample(os.fsdecode(source), "")
    if not isinstance(source, Sample):
        return _opaque(_in_memory(source, opened), grey)
    try:
        if source.fetch is None:
            return _opaque(_read_file(Path(source.path), opened), grey)
        content = source.fetch()
        return _opaque(
            decode(content, opened) if isinstance(content, bytes) else np.asarray(content), grey
        )
    except UserError as error:
        origin = f"{source.origin}: " if source.origin else ""
        raise UserError(f"{origin}{source.path}: {error}") from None


def find_images(paths: Iterable[Path]) -> Iterator[Path]:
    """Each named file, even a missing one, and the visible images under each named folder."""
    for path in paths:
        if path.is_dir():
            yield from map(Path, image_files(walk_files(path)))
        else:
            yield path


def _in_memory(source: object, opened: Opened) -> np.ndarray:
    if isinstance(source, np.ndarray):
        return source
    if isinstance(source, bytes | bytearray | memoryview):
        return decode(bytes(source), opened)
    if hasattr(source, "getexif"):
        return from_pillow(source)
    if hasattr(source, "read"):
        if not (content := read_stream(source)):
            raise UserError("the image's file is empty, or has been read already. Seek to 0 first.")
        return decode(content, opened)
    hint = " cv2.imread gives None for a file that it cannot read." if source is None else ""
    hint += " For several images there is read_many." * isinstance(source, list | tuple)
    raise UserError(
        "An image is a path, a NumPy array, a PIL image, encoded bytes or a binary file, "
        f"not {type(source).__name__}.{hint}"
    )


def _read_file(path: Path, opened: Opened) -> np.ndarray:
    try:
        if not stat.S_ISREG((found := path.stat()).st_mode):
            raise UserError("this is not a regular file. Name an image file.")
        for recorder in list(recorders):  # So that no --overwrite removes it.
            recorder.before_reading(found)
        with path.open("rb") as stream:
            return decode(stream, opened)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise UserError("the image does not exist. Correct the path or restore the file.") from None
    except OSError as error:
        raise UserError(f"the image cannot be opened: {error.strerror}.") from None


def _opaque(pixels: np.ndarray, grey: Grey) -> np.ndarray:
    channels = 1 if pixels.ndim == 2 else pixels.shape[2] if pixels.ndim == 3 else 0
    if not 1 <= channels <= 4 or not pixels.size:
        raise UserError(
            f"an array of shape {pixels.shape} is not an image. "
            "Give (height, width) or (height, width, channels), with at least one pixel."
        )
    if pixels.dtype != np.uint8 or pixels.max() == 1:
        pixels = _eight_bit(pixels)
    if pixels.ndim == 2:
        return pixels
    if channels == 3:
        return to_grey(pixels, grey) if grey == "luma" else pixels
    if channels == 4:
        if grey != "luma" and pixels[..., 3].min() == pixels[..., 3].max():
            return cv2.cvtColor(pixels, cv2.COLOR_BGRA2BGR)
        is_mostly_paper = grey != "luma" and pixels[..., 3].mean() > 170
        shades = to_grey(
            cv2.cvtColor(pixels, cv2.COLOR_BGRA2BGR), grey if is_mostly_paper else "luma"
        )
        return _flatten(shades, pixels[..., 3])
    shades = np.ascontiguousarray(pixels[..., 0])
    return shades if channels == 1 else _flatten(shades, pixels[..., 1])


def _eight_bit(pixels: np.ndarray) -> np.ndarray:
    kind = pixels.dtype.kind
    if kind not in "buif":
        raise UserError(f"an array of {pixels.dtype} is not an image. Give numbers.")
    low, high = float(pixels.min()), float(pixels.max())
    if not np.isfinite(high - low):
        raise UserError("the image holds NaN or infinity. Give finite pixel values.")
    if low < -0.25 * high:  # Centred on zero, rather than a filter's slight undershoot.
        pixels, full = pixels.astype(np.float64) - low, (high - low) or 1.0
    elif high < 2:  # The 0-1 scale, or a mask.
        full = 1.0
    elif kind == "f" and high < 320:
        full = 255.0
    else:  # Cameras put 10 or 12 bits into 16, which would otherwise come out black.
        full = next((top for top in (255, 1023, 4095, 65535) if high <= top), high)
    return np.clip(pixels * (255 / full) + 0.5, 0, 255).astype(np.uint8)


def _flatten(grey: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Lay a transparent image on a background that keeps its text visible, dark or light."""
    if alpha.min() == alpha.max():
        return grey
    visible = grey[alpha > alpha.max() // 2]
    if visible.size > grey.size / 2 and visible.std() > 8:
        background = float(np.median(visible))  # It has paper of its own: a rotated crop, say.
    else:
        background = 255.0 if visible.mean() < 128 else 0.0
    cover = alpha.astype(np.float32) / 255
    return (grey * cover + background * (1 - cover) + 0.5).astype(np.uint8)
