"""Compiling the C beside this file, once for each user, so that the package stays pure Python."""

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2

from fedocr.core import colour
from fedocr.core.cache import OFF, user_cache

VARIABLE = "FEDOCR_KERNELS"
"""`off`, or a folder to use in place of the cache's. `numpy` also switches Numba's off."""
SOURCES = [
    Path(__file__).with_name(name)
    for name in ("network.c", "ctc.c", "line.c", "colour.c", "arrays.c")
]
HEADER = Path(__file__).with_name("network.h")
MAX_WIDTH, MAX_LENGTH = 8, 40
"""Of the beam that ctc.c searches with, and of its texts."""
MOST_PICTURES = 8
"""In one call."""
_CONSTANTS = "PAPER_ROWS SAMPLED_ROWS SHOWN_OF_COLOUR SHOWN_OF_OTHER_INK FAINT COLOUR_GAIN"
FLAGS = [
    *("-O3", "-mavx2", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"),
    *("-shared", "-fPIC", f"-DMAX_WIDTH={MAX_WIDTH}", f"-DMAX_LENGTH={MAX_LENGTH}"),
    f"-DMOST_PICTURES={MOST_PICTURES}",
    *(f"-D{name}={getattr(colour, name)}" for name in _CONSTANTS.split()),
]
TIME_LIMIT = 120
CV_CPU_AVX2 = 11


def kernel_folder() -> Path | None:
    """None on other processors, without a cache, or if the user wants no kernels."""
    named = os.environ.get(VARIABLE, "")
    is_fit = platform.machine() == "x86_64" and cv2.checkHardwareSupport(CV_CPU_AVX2)
    if not is_fit or named.lower() in (*OFF, "numpy"):
        return None
    return Path(named).expanduser() if named else user_cache("kernels")


@cache
def library(folder: Path) -> ctypes.CDLL | None:
    """None if it is neither there nor can be compiled."""
    with suppress(OSError, subprocess.SubprocessError):
        digest = hashlib.sha256(repr([FLAGS, platform.system(), platform.libc_ver()]).encode())
        digest.update(b"".join(source.read_bytes() for source in (*SOURCES, HEADER)))
        prefix = digest.hexdigest()[:16]
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if (found := folder.stat()).st_uid != os.geteuid() or found.st_mode & 0o022:
            return None  # Somebody else could put code there.
        whole = (path for path in folder.glob(f"{prefix}-*.so") if path == _named(path, prefix))
        if path := next(whole, None) or _compiled(folder, prefix):
            return _declared(ctypes.CDLL(str(path.absolute())))
    return None


def _named(path: Path, prefix: str) -> Path:
    """By its content, as loading a library that a power cut left short would crash."""
    return path.with_name(f"{prefix}-{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.so")


def _compiled(folder: Path, prefix: str) -> Path | None:
    if not (compiler := shutil.which("cc")):
        return None
    with TemporaryDirectory(dir=folder) as scratch:
        made = Path(scratch, "kernels.so")
        included = [part for source in SOURCES[1:] for part in ("-include", source)]
        subprocess.run(  # As one unit, since most of the time goes into reading immintrin.h.
            [compiler, *FLAGS, *map(str, included), SOURCES[0], "-o", made, "-lm"],
            stdin=subprocess.DEVNULL,
            capture_output=not os.environ.get("FEDOCR_DEBUG"),
            timeout=TIME_LIMIT,
            check=True,
        )
        return made.replace(folder / _named(made, prefix).name)


def _declared(loaded: ctypes.CDLL) -> ctypes.CDLL:
    address, number = ctypes.c_void_p, ctypes.c_int
    loaded.run_network.argtypes, loaded.run_network.restype = [address, address, number], None
    loaded.read_ctc.argtypes = [address, address, number, address]
    loaded.search_lengths.argtypes = [address, number, number, number, address]
    loaded.read_ctc.restype = loaded.search_lengths.restype = ctypes.c_double
    return loaded
