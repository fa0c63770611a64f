"""Building an export with this machine's compiler, and reading images with it."""

import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from fedocr.export.c.source import kernel
from fedocr.runtime.reading import Reading

TIME_LIMIT = 600


def can_build(folder: Path) -> bool:
    """Whether `cc` makes a program of a reader that reads nothing, and that runs in `folder`."""
    stub = b"#define STUB_CAPACITY 1\n#define stub_read(...) 0\n"
    try:
        read_with(build(b"int unused;\n", stub, "stub", folder), [])
    except (OSError, subprocess.SubprocessError):
        return False
    return True


def build(
    source: bytes, header: bytes, name: str, folder: Path, flags: Sequence[str] = ("-O1",)
) -> Path:
    """A program in `folder` that calls `name`_read. Raises OSError or SubprocessError."""
    (folder / "model.c").write_bytes(source)
    (folder / "model.h").write_bytes(header)
    (folder / "host.c").write_text(kernel("host.c", name=name, macro=name.upper()))
    command = ["cc", "-std=c99", *flags, "model.c", "host.c", "-o", "reader"]
    subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=TIME_LIMIT)
    return folder / "reader"


def read_with(program: Path, images: Iterable[np.ndarray]) -> list[Reading]:
    """The images are grey uint8. Raises as `build` does."""
    given = b"".join(b"%d %d\n%b" % (x.shape[1], x.shape[0], x.tobytes()) for x in images)
    done = subprocess.run(
        [program], input=given, capture_output=True, check=True, timeout=TIME_LIMIT
    )
    rows = (row.split(" ") for row in done.stdout.decode().splitlines())
    return [Reading(bytes.fromhex(text).decode(), float(sure)) for sure, text in rows]
