"""Parquet, as Hugging Face writes it: images as bytes within the file, or as paths."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from fedocr.core.errors import UserError
from fedocr.core.extras import how_to_install
from fedocr.data.formats.fields import Records

MAX_GROUP_BYTES = 2**31
_SHARD = re.compile(r"-\d{5}-of-\d{5}(-[0-9a-f]+)?(?=\.parquet$)|^\d{4,5}(?=\.parquet$)")


def is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1" and b"\0" in stream.read(1 << 12)


def shards(file: Path) -> list[Path]:
    """All files of the part that `file` belongs to."""
    part = _SHARD.sub("*", file.name)
    return sorted(other for other in file.parent.iterdir() if _SHARD.sub("*", other.name) == part)


def parquet_records(file: Path) -> tuple[list[str], Records]:
    """The names and rows of a table in which a stored image has the path `file#row`."""
    with _opened(file) as table:
        schema, stored = table.schema_arrow, _image_column(table)
        plain = [field.name for field in schema if not _holds_bytes(field.type)]
        columns = table.read(plain).to_pydict()
        features = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
        for name, feature in features.get("info", {}).get("features", {}).items():
            if name in columns and isinstance(feature, dict) and "names" in feature:
                classes = dict(enumerate(feature["names"]))  # A ClassLabel stores numbers.
                columns[name] = [classes.get(number) for number in columns[name]]
        if stored:
            first = next(table.iter_batches(1, columns=[stored])).column(0)[0].as_py()
            if isinstance(first, dict) and not first["bytes"]:
                paths = [image["path"] for image in table.read([stored]).column(0).to_pylist()]
            else:
                paths = [f"{file.name}#{row}" for row in range(table.metadata.num_rows)]
            columns = {"path": paths} | {n: cells for n, cells in columns.items() if n != "path"}
    rows = zip(*columns.values(), strict=True)
    return list(columns), ((n, list(map(_cell, row))) for n, row in enumerate(rows, 1))


def parquet_image(file: Path, row: int) -> bytes:
    try:
        version = file.stat().st_mtime_ns
    except OSError as error:
        raise UserError(f"the file cannot be opened: {error.strerror}.") from None
    for group, count in enumerate(_group_sizes(file, version)):
        if row < count:
            image = _images(file, version, group)[row].as_py()
            if content := image["bytes"] if isinstance(image, dict) else image:
                return content
            break
        row -= count
    raise UserError("the Parquet file has no such image. Export it again.")


@lru_cache(maxsize=64)
def _group_sizes(file: Path, version: int) -> list[int]:
    with _opened(file) as table:
        return [table.metadata.row_group(i).num_rows for i in range(table.num_row_groups)]


@lru_cache(maxsize=2)
def _images(file: Path, version: int, group: int) -> Any:
    with _opened(file) as table:
        return table.read_row_group(group, [_image_column(table)]).column(0)


def _cell(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return "" if value is None else str(value)


def _holds_bytes(kind: Any) -> bool:
    return "binary" in str(kind)


def _image_column(table: Any) -> str | None:
    names = [field.name for field in table.schema_arrow if _holds_bytes(field.type)]
    return "image" if "image" in names else next(iter(names), None)


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UserError(
            f"{file} is Parquet, which needs an extra. {how_to_install('parquet')}"
        ) from None
    faults = (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError, AttributeError)
    try:
        with file.open("rb") as stream, pyarrow.parquet.ParquetFile(stream) as table:
            groups = map(table.metadata.row_group, range(table.num_row_groups))
            if any(group.total_byte_size > MAX_GROUP_BYTES for group in groups):
                raise UserError(
                    f"{file} has a row group over the limit of 2 GiB. Use smaller ones."
                )
            if not table.metadata.num_rows:
                raise UserError(f"{file} has no rows. Export it again.")
            yield table
    except faults as error:
        raise UserError(f"{file} is not readable Parquet ({error}). Fetch it again.") from None
