"""Any image, from a file or an array, as the 8-bit grey picture that a person would see."""

import io
import os
import stat
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import cv2
import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.files import recorders
from fedocr.core.paths import is_image_name, walk_files
from fedocr.core.sample import Sample

MAX_PIXELS = 50_000_000
# Pillow knows many more, some of which start other programs. Its preloaded ones come first.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP")
_TOO_LARGE = f"is over the limit of {MAX_PIXELS:,} pixels. Crop it to the line of text."
Opened = Callable[[Any], None] | None
"""Is given Pillow's image before its pixels are decoded."""


def load_image(
    source: str | os.PathLike | Sample | np.ndarray, opened: Opened = None
) -> np.ndarray:
    """A 2-D uint8 array. Colour arrays are BGR or BGRA; a grey uint8 one is not copied."""
    if isinstance(source, np.ndarray):
        return _grey(source)
    if isinstance(source, str | os.PathLike):
        source = Sample(os.fsdecode(source), "")
    elif not isinstance(source, Sample):
        hint = " cv2.imread gives None for a file that it cannot read." if source is None else ""
        raise UserError(f"An image is a path or a NumPy array, not {type(source).__name__}.{hint}")
    try:
        if source.fetch is None:
            return _read_file(Path(source.path), opened)
        content = source.fetch()
        if isinstance(content, bytes):
            return _decode(io.BytesIO(content), opened)
        return _grey(np.asarray(content))
    except UserError as error:
        origin = f"{source.origin}: " if source.origin else ""
        raise UserError(f"{origin}{source.path}: {error}") from None


def find_images(paths: Iterable[Path]) -> Iterator[Path]:
    """Each named file, even a missing one, and the visible images under each named folder."""
    for path in paths:
        if path.is_dir():
            yield from (Path(file) for file in walk_files(path) if is_image_name(file))
        else:
            yield path


def _read_file(path: Path, opened: Opened) -> np.ndarray:
    try:
        if not stat.S_ISREG((found := path.stat()).st_mode):
            raise UserError("this is not a regular file. Name an image file.")
        for recorder in list(recorders):  # So that no --overwrite removes it.
            recorder.before_reading(found)
        with path.open("rb") as stream:
            return _decode(stream, opened)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise UserError("the image does not exist. Correct the path or restore the file.") from None
    except OSError as error:
        raise UserError(f"the image cannot be opened: {error.strerror}.") from None


def _decode(stream: BinaryIO, opened: Opened) -> np.ndarray:
    from PIL import Image, ImageOps

    try:
        # Pillow warns of odd metadata, which is harmless, and of sizes that are refused here.
        with warnings.catch_warnings(action="ignore"), Image.open(stream, "r", _FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise UserError(f"the image, at {image.width}x{image.height}, {_TOO_LARGE}")
            if opened:
                opened(image)
            image.load()
            ImageOps.exif_transpose(image, in_place=True)
            pixels = _pixels(image)
    except UserError:
        raise
    except Image.DecompressionBombError:
        raise UserError(f"the image {_TOO_LARGE}") from None
    except Image.UnidentifiedImageError:
        cause = "is not" if stream.seek(0, os.SEEK_END) else "is empty, not"
        raise UserError(
            f"the file {cause} a readable JPEG, PNG, TIFF, BMP, WebP, GIF or PNM image. "
            "Convert or replace it."
        ) from None
    except Exception as error:  # Pillow's decoders raise many types on damaged data.
        raise UserError(f"the image is truncated or damaged ({error}). Replace it.") from None
    return _grey(pixels)


def _pixels(image: Any) -> np.ndarray:
    """Arranged as OpenCV would, so that a file and its array take the same path to grey."""
    if image.mode.startswith(("I", "F")):
        return np.array(image)
    if image.has_transparency_data:
        return cv2.cvtColor(np.asarray(image.convert("RGBA")), cv2.COLOR_RGBA2BGRA)
    if image.mode in ("1", "L"):
        return np.array(image.convert("L"))
    return cv2.cvtColor(np.asarray(image.convert("RGB")), cv2.COLOR_RGB2GRAY)


def _grey(pixels: np.ndarray) -> np.ndarray:
    channels = 1 if pixels.ndim == 2 else pixels.shape[2] if pixels.ndim == 3 else 0
    if not 1 <= channels <= 4 or not pixels.size:
        raise UserError(
            f"an array of shape {pixels.shape} is not an image. "
            "Give (height, width) or (height, width, channels), with at least one pixel."
        )
    if pixels.dtype != np.uint8:
        pixels = _eight_bit(pixels)
    if pixels.ndim == 2:
        return pixels
    if channels == 3:
        return cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)
    if channels == 4:
        return _flatten(cv2.cvtColor(pixels, cv2.COLOR_BGRA2GRAY), pixels[..., 3])
    grey = np.ascontiguousarray(pixels[..., 0])
    return grey if channels == 1 else _flatten(grey, pixels[..., 1])


def _eight_bit(pixels: np.ndarray) -> np.ndarray:
    kind = pixels.dtype.kind
    if kind not in "buif":
        raise UserError(f"an array of {pixels.dtype} is not an image. Give numbers.")
    low, high = float(pixels.min()), float(pixels.max())
    if not np.isfinite(high - low):
        raise UserError("the image holds NaN or infinity. Give finite pixel values.")
    if low < -0.25 * high:  # Centred on zero, rather than a filter's slight undershoot.
        pixels, full = pixels.astype(np.float64) - low, (high - low) or 1.0
    elif kind == "b" or (kind == "f" and high < 2):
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
