"""The commonest file of a line, a small PNG of pixels alone, read in half of Pillow's time."""

import struct
import zlib
from typing import BinaryIO

import cv2
import numpy as np

MOST_PIXELS, MOST_BYTES = 2**18, 2**20
_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_GREY_OR_RGB = (b"\x08\0\0\0\0", b"\x08\x02\0\0\0")
"""Eight bits, not interlaced."""


def plain_png(stream: BinaryIO, head: bytes) -> np.ndarray | None:
    """Grey or BGR pixels. None for any other file, with the stream at its start again: Pillow knows
    about transparency and turning, and how to name a fault.
    """
    if not head.startswith(_START) or head[24:29] not in _GREY_OR_RGB:
        return None
    width, height = struct.unpack(">II", head[16:24])
    if not 0 < width * height <= MOST_PIXELS:
        return None
    content = stream.read(MOST_BYTES)
    stream.seek(0)
    if not _is_whole_and_bare(content):
        return None
    return cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)


def _is_whole_and_bare(content: bytes) -> bool:
    """OpenCV would complain of damage on the terminal."""
    start, kinds = 8, []
    while start + 12 <= len(content):
        end = start + 8 + int.from_bytes(content[start : start + 4])
        if zlib.crc32(content[start + 4 : end]).to_bytes(4) != content[end : end + 4]:
            return False
        kinds.append(content[start + 4 : start + 8])
        start = end + 4
    return start == len(content) and set(kinds[1:-1]) == {b"IDAT"} and kinds[-1] == b"IEND"
