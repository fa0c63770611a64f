"""Which arrays line.c takes, and how it is told of them."""

import struct

import numpy as np

from fedocr.core.preprocess import scaled_width
from fedocr.core.spec import ModelSpec

LEAST_COLUMNS, MAX_SIDE = 16, 4096
"""A vector's width, and what bounds the tables that line.c keeps on its stack."""
MOST_PICTURES = 8
"""In one call."""
PICTURE = struct.Struct("P5q")
NOTHING = bytes(PICTURE.size), 0


def described(picture: object, spec: ModelSpec) -> tuple[bytes, int]:
    """A grey or BGR uint8 array as network.h's Picture, and the width of its line."""
    if type(picture) is not np.ndarray or picture.dtype.char != "B" or spec.trim:
        return NOTHING
    shape, strides = picture.shape, picture.strides
    if strides[1:] == (1,):
        channels = 1
    elif strides[1:] == (3, 1) and shape[2] == 3:
        channels = 3
    else:
        return NOTHING
    rows, columns = shape[0], shape[1]
    if not (0 < rows <= MAX_SIDE and LEAST_COLUMNS <= columns <= MAX_SIDE):
        return NOTHING
    if not LEAST_COLUMNS <= (width := scaled_width(rows, columns, spec)) <= MAX_SIDE:
        return NOTHING
    return PICTURE.pack(picture.ctypes.data, rows, columns, strides[0], channels, width), width
