"""The one reader and the one writer of labelled lines."""

import csv
import os
from collections.abc import Iterable
from pathlib import Path

from fedocr.data.sample import Sample
from fedocr.files import atomic_writer


def read_labels(source: Path, encoding: str | None = None) -> list[Sample]:
    file = source / "train.csv" if source.is_dir() else source
    with file.open(encoding=encoding or "utf-8-sig", newline="") as stream:
        return [
            Sample(
                str(file.parent / row["path"]),
                row["text"],
                row.get("group") or None,
                f"{file}:{line}",
            )
            for line, row in enumerate(csv.DictReader(stream), 2)
        ]


def write_labels(path: Path, samples: Iterable[Sample]) -> None:
    with atomic_writer(path) as stream:
        stream.write(b"path,text,group\n")
        for sample in samples:
            cells = (os.path.relpath(sample.path, path.parent), sample.text, sample.group or "")
            stream.write(
                (",".join('"' + c.replace('"', '""') + '"' for c in cells) + "\n").encode()
            )
