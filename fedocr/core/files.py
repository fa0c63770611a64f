"""Writes that a crash, a power cut or a second process cannot leave half done."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from fedocr.core.errors import UserError


@contextmanager
def atomic_writer(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces `path` once the block has ended without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # The rename is durable only once its folder is.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_atomic(path: Path, content: bytes | str, mode: int = 0o666) -> None:
    with atomic_writer(path, mode) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, value: Any) -> None:
    write_atomic(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


@contextmanager
def exclusive(lock_file: Path, refusal: str, wait: float = 0) -> Iterator[None]:
    """Hold a lock that ends with this process. If another has it, `refusal` is the error."""
    from filelock import FileLock, Timeout  # Slow to import, and `read` has no use for it.

    lock = FileLock(lock_file)
    try:
        lock.acquire(timeout=wait)
    except Timeout as error:
        raise UserError(refusal) from error
    try:
        yield
    finally:
        lock.release()


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Stop before a file, or a folder that holds anything, is written over unasked."""
    if not overwrite and path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise UserError(f"{path} already exists. Choose another --out, or add --overwrite.")
