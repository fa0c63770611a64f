"""LMDB as text recognition uses it: `num-samples`, `image-000000001`, `label-000000001`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.data.formats.fields import trimmed

_MAGIC = (0xBEEFC0DE).to_bytes(4, "little")
_ONE_OPEN = threading.Lock()  # The library refuses to open a database twice in one process.


def is_lmdb(file: Path) -> bool:
    with file.open("rb") as stream:
        return _MAGIC in stream.read(20)[8:]  # lock.mdb has it too, but at the very start.


def read_lmdb(file: Path, encoding: str | None) -> list[Sample]:
    container = file.absolute()
    samples = []
    with _transaction(container) as store:
        cursor = store.cursor()
        for key, value in cursor if cursor.set_range(b"label-") else ():
            if not key.startswith(b"label-"):
                break
            number = key[6:].decode("latin-1")
            text = trimmed(decode(value, file, encoding))
            fetch = partial(_image, container, b"image-" + key[6:])
            path, origin = f"{container}#image-{number}", f"{file}:label-{number}"
            samples.append(Sample(path, text, None, origin, fetch))
        declared = store.get(b"num-samples", b"").strip()
    if not samples or (declared.isdigit() and int(declared) > len(samples)):
        raise UserError(
            f"{file} has {len(samples)} keys like label-000000001, and num-samples is "
            f"{declared.decode('latin-1') or 'missing'}. Build the database again."
        )
    return samples


def _image(file: Path, key: bytes) -> bytes:
    # Opening is cheap, and keeping no handle lets samples cross into worker processes.
    with _transaction(file) as store:
        content = store.get(key)
    if content is None:
        raise UserError("the database has no such image. Build it again.")
    return content


@contextmanager
def _transaction(file: Path) -> Iterator[Any]:
    import lmdb

    try:
        with _ONE_OPEN, lmdb.open(str(file), subdir=False, readonly=True, lock=False) as database:
            # The file is memory-mapped, so reading past a truncated end would kill the process.
            if (database.info()["last_pgno"] + 1) * database.stat()["psize"] > file.stat().st_size:
                raise UserError(f"{file} is truncated. Copy it again.")
            with database.begin() as store:
                yield store
    except lmdb.Error as error:
        raise UserError(f"{file} is not a readable LMDB ({error}). Copy it again.") from None
