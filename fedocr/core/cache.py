"""Where a user's commands keep what they need not work out again."""

import hashlib
import os
import platform
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.files import write_atomic
from fedocr.core.terminal import note

VARIABLE = "FEDOCR_CACHE"
OFF = ("off", "0", "no", "false", "none")
MOST_BYTES = 256 * 2**20
"""Of each kind."""
ABANDONED_SECONDS = 24 * 3600
_LIBRARIES = (
    *("tensorflow", "keras", "ai-edge-litert", "numpy", "opencv-python-headless"),
    *("pillow", "fonttools", "uharfbuzz", "python-bidi"),
)


def user_cache(kind: str, variable: str = VARIABLE) -> Path | None:
    """The folder for one kind of thing. None if the user wants no cache, or has no home."""
    if named := os.environ.get(variable) or os.environ.get(VARIABLE):
        return None if named.lower() in OFF else Path(named).expanduser() / kind
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    with suppress(RuntimeError):
        return (base if base.is_absolute() else Path.home() / ".cache") / "fedocr" / kind
    return None


@dataclass(frozen=True)
class Cache:
    """Files by `key_of`. One that is damaged or cannot be written costs time, and never a run."""

    kind: str
    suffix: str
    header: bytes
    """Names the format and its version."""
    variable: str = VARIABLE

    @property
    def folder(self) -> Path | None:
        return user_cache(self.kind, self.variable)

    def load(self, key: str) -> bytes | None:
        if not (folder := self.folder):
            return None
        path, start = folder / f"{key}.{self.suffix}", len(self.header) + 32
        try:
            content = path.read_bytes()
        except OSError:
            return None
        if content[:start] != self._preamble(key, content[start:]):
            note(f"{path} is damaged, so it is made again.")
            return None
        with suppress(OSError):
            os.utime(path)  # What was used longest ago goes first.
        return content[start:]

    def save(self, key: str, content: bytes) -> None:
        if not (folder := self.folder) or len(content) > MOST_BYTES:
            return
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            stored = self._preamble(key, content) + content
            write_atomic(folder / f"{key}.{self.suffix}", stored, 0o600)
            self._trim(folder)
        except (OSError, UserError) as error:
            variable = self.variable if os.environ.get(self.variable) else VARIABLE
            _note_once(folder, str(getattr(error, "strerror", None) or error), variable)

    def _preamble(self, key: str, content: bytes) -> bytes:
        return self.header + hashlib.sha256(key.encode() + content).digest()

    def _trim(self, folder: Path) -> None:
        entry = rf"[0-9a-f]{{64}}\.{self.suffix}"
        found, abandoned = [], time.time() - ABANDONED_SECONDS
        for path in folder.iterdir():
            with suppress(FileNotFoundError):  # Another run may be trimming too.
                if re.fullmatch(entry, path.name):
                    found.append((path.stat(), path))
                elif (
                    re.fullmatch(rf"\.{entry}\.[0-9a-f]+\.partial", path.name)
                    and path.stat().st_mtime < abandoned
                ):
                    path.unlink()
        total = 0
        for status, path in sorted(found, key=lambda each: -each[0].st_mtime_ns):
            if (total := total + status.st_size) > MOST_BYTES:
                path.unlink(missing_ok=True)


@cache
def _note_once(folder: Path, cause: str, variable: str) -> None:
    note(f"Nothing is cached in {folder} ({cause}). Set {variable} to another folder, or to off.")


def key_of(facts: object) -> str:
    """From the facts' `repr`, and all the software that could change what follows from them."""
    return digest(repr([_software(), facts]).encode())


@cache
def _software() -> str:
    """fedocr's code, its libraries, and the processor's instructions, which decide the rounding."""
    package, versions = Path(__file__).parents[1], []
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append((name, metadata.version(name)))
    code = [digest(path) for path in sorted(package.rglob("*.py"))]
    instructions = np.show_config("dicts").get("SIMD Extensions")
    return repr([code, versions, platform.python_version(), platform.machine(), instructions])


def digest(source: Path | bytes) -> str:
    return hashlib.sha256(source if isinstance(source, bytes) else source.read_bytes()).hexdigest()
