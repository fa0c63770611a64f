"""Writes that a crash, a power cut, a full disk or a second process cannot leave half done."""

import errno
import hashlib
import json
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol

from fedocr.core.errors import UserError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
PARTIAL_FILES = ".*." + "[0-9a-f]" * 8 + ".partial"


class Staged(NamedTuple):
    """A whole file under a hidden name. Strings, as a data set stages a million of them."""

    path: str
    token: str

    @property
    def partial(self) -> Path:
        path = Path(self.path)
        return path.with_name(f".{path.name}.{self.token}.partial")


class Recorder(Protocol):
    """Sees every write of this process while it is in `recorders`. See `core/written.py`."""

    def before_writing(self, path: Path) -> None: ...
    def before_renaming(self, files: Sequence[Staged]) -> None: ...
    def before_reading(self, file: os.stat_result) -> None: ...


recorders: list[Recorder] = []
_staged: ContextVar[list[Staged] | None] = ContextVar("staged", default=None)


@contextmanager
def together() -> Iterator[list[Staged]]:
    """The files written in this block appear in their order at its end, or none of them does."""
    if (outer := _staged.get()) is not None:
        yield outer
        return
    staged: list[Staged] = []
    try:
        reset = _staged.set(staged)
        try:
            yield staged
        finally:
            _staged.reset(reset)
        for recorder in list(recorders):
            recorder.before_renaming(staged)
        for file in staged:
            with naming(file.path, file.partial):
                file.partial.replace(file.path)
    except BaseException:
        for file in staged:
            file.partial.unlink(missing_ok=True)
        raise
    for folder in {Path(file.path).parent for file in staged}:
        _sync_folder(folder)


@contextmanager
def atomic_writer(path: Path, mode: int = 0o666, sync: bool = True) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces `path` once the block has ended without an error.

    Without `sync`, which is slow for many small files, a power cut may still damage it.
    """
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    for recorder in list(recorders):
        recorder.before_writing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    file = Staged(str(path), secrets.token_hex(4))
    partial = file.partial
    try:
        with (
            naming(path, partial),
            open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream,
        ):
            yield stream
            stream.flush()
            if sync:
                os.fsync(stream.fileno())
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise
    with together() as staged:
        staged.append(file)


def write_atomic(path: Path, content: bytes | str, mode: int = 0o666, sync: bool = True) -> None:
    with atomic_writer(path, mode, sync) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, value: Any) -> None:
    write_atomic(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


@contextmanager
def naming(path: str | Path, stand_in: Path | None = None) -> Iterator[None]:
    """A failed write names no file, or a hidden `stand_in`. Make it name `path`."""
    try:
        yield
    except OSError as error:
        nameless = error.filename is None and error.errno in (*NO_ROOM, errno.EIO)
        if nameless or (stand_in and str(error.filename) == str(stand_in)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


def _sync_folder(path: Path) -> None:
    if os.name == "posix":  # A rename is durable only once its folder is.
        folder = os.open(path, os.O_RDONLY)
        try:
            with naming(path):
                os.fsync(folder)
        finally:
            os.close(folder)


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


def refuse_existing(path: Path, overwrite: bool, inputs: Iterable[str | Path | None] = ()) -> None:
    """Stop before a file, or a folder that holds anything, is written over unasked."""
    refuse_inputs([path], inputs)
    if not overwrite and path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise UserError(f"{path} already exists. Choose another --out, or add --overwrite.")


def refuse_inputs(targets: Iterable[Path], inputs: Iterable[str | Path | None]) -> None:
    """Stop before a file that the command reads is replaced, by whichever name or link."""
    if at_stake := {identity(target): target for target in targets if target.is_file()}:
        for source in filter(None, inputs):
            if (key := identity(source)) and key in at_stake:
                raise UserError(lost_input(at_stake[key]))


def refuse_foreign(path: Path, is_ours: Callable[[bytes], bool]) -> None:
    """For a file whose name the user did not choose: --overwrite replaces only fedocr's own."""
    if path.is_file() and not holds(path, lambda head: not head or is_ours(head)):
        raise UserError(in_the_way(path))


def copy_name(path: Path) -> str:
    """For the copy of an input that its command is meant to replace. Equal files share one."""
    return f"{path.stem}-{hashlib.sha256(path.read_bytes()).hexdigest()[:8]}{path.suffix}"


def holds(path: Path, test: Callable[[bytes], object]) -> bool:
    """Whether it is a file whose first 64 KiB pass the test."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return bool(test(stream.read(2**16)))


def identity(path: str | Path) -> tuple[int, int] | None:
    try:
        found = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return found.st_dev, found.st_ino


def lost_input(path: Path) -> str:
    return (
        f"{path} is itself an input of this command, and would be lost. Choose another --out, or "
        "use a copy of it."
    )


def in_the_way(path: Path) -> str:
    return (
        f"{path} is in the way, and this command did not write it, so not even --overwrite "
        "replaces it. Move it, or choose another --out."
    )
