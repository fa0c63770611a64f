"""From an encoded picture, or Pillow's, to an array as OpenCV would arrange it."""

import io
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, BinaryIO

import cv2
import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.pictures import is_heic
from fedocr.core.plain_png import plain_png
from fedocr.core.terminal import note

MAX_PIXELS = 50_000_000
MAX_STREAM_BYTES = 256 * 2**20
# Pillow knows many more, some of which start other programs. Its preloaded ones come first.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF", "JPEG2000")
_TOO_LARGE = f"is over the limit of {MAX_PIXELS:,} pixels. Crop it to the line of text."
Opened = Callable[[Any], None] | None
"""Is given Pillow's image before its pixels are decoded."""


def read_stream(stream: Any) -> bytes:
    """What is left of a file object, which need not be able to seek."""
    content = bytearray()
    try:
        while block := stream.read(2**20):
            content += block
            if len(content) > MAX_STREAM_BYTES:
                raise UserError("the image is over the limit of 256 MiB for a stream.")
    except (TypeError, UnicodeError):
        raise UserError("the image's file is open as text. Open it with mode 'rb'.") from None
    except (OSError, ValueError) as error:
        raise UserError(f"the image's file cannot be read ({error}).") from None
    return bytes(content)


def decode(source: BinaryIO | bytes, opened: Opened = None) -> np.ndarray:
    stream = io.BytesIO(source) if isinstance(source, bytes) else source
    head = stream.read(32)
    stream.seek(0)
    if not opened and (pixels := plain_png(stream, head)) is not None:
        return pixels
    from PIL import Image, ImageOps

    try:
        with _as_user_errors():
            if is_heic(head):
                return _pixels(_open_heic(stream))
            with Image.open(stream, "r", _FORMATS) as image:
                _check_size(image.size)
                if image.format == "TIFF" and getattr(image, "is_animated", False):
                    _note_pages(str(getattr(stream, "name", "A TIFF image")))
                if opened:
                    opened(image)
                image.load()
                ImageOps.exif_transpose(image, in_place=True)
                return _pixels(image)
    except Image.UnidentifiedImageError:
        cause = "is not" if stream.seek(0, os.SEEK_END) else "is empty, not"
        raise UserError(
            f"the file {cause} a readable JPEG, PNG, TIFF, BMP, WebP, GIF, PNM, AVIF, HEIC or "
            "JPEG 2000 image. Convert or replace it."
        ) from None


def from_pillow(image: Any) -> np.ndarray:
    """Upright, as its file would be read. The caller's image is left as it is."""
    from PIL import ImageOps

    with _as_user_errors():
        _check_size(image.size)
        return _pixels(ImageOps.exif_transpose(image))


@contextmanager
def _as_user_errors() -> Iterator[None]:
    from PIL import Image

    try:
        # Pillow warns of odd metadata, which is harmless, and of sizes that are refused here.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (UserError, Image.UnidentifiedImageError):
        raise
    except Image.DecompressionBombError:
        raise UserError(f"the image {_TOO_LARGE}") from None
    except Exception as error:  # The decoders raise many types on damaged data.
        cause = " ".join(str(error).split())
        raise UserError(f"the image is truncated or damaged ({cause}). Replace it.") from None


def _open_heic(stream: BinaryIO) -> Any:
    try:
        import pi_heif
    except ImportError:
        raise UserError(
            "this is a HEIC image, which needs fedocr's extra [heic]. Run pip install pi-heif, "
            "or convert the image to JPEG."
        ) from None
    picture = pi_heif.open_heif(read_stream(stream))
    _check_size(picture.size)
    return picture.to_pillow()  # libheif has turned it upright.


def _check_size(size: tuple[int, int]) -> None:
    if size[0] * size[1] > MAX_PIXELS:
        raise UserError(f"the image, at {size[0]}x{size[1]}, {_TOO_LARGE}")


@lru_cache(maxsize=1024)
def _note_pages(name: str) -> None:
    note(f"warning: {name} has several pages, and only the first is read.")


def _pixels(image: Any) -> np.ndarray:
    """So that a file and its array take the same path to grey."""
    if image.mode.startswith(("I", "F")):
        return np.array(image)
    if image.has_transparency_data:
        return cv2.cvtColor(np.asarray(image.convert("RGBA")), cv2.COLOR_RGBA2BGRA)
    if image.mode in ("1", "L"):
        return np.array(image.convert("L"))
    # Converting would copy it even if it is RGB already.
    rgb = image if image.mode == "RGB" else image.convert("RGB")
    return cv2.cvtColor(np.asarray(rgb), cv2.COLOR_RGB2BGR)
