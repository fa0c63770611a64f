"""What the text formats have in common: rows, and the names that people give to their fields."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from fedocr.core.paths import IMAGE_SUFFIXES
from fedocr.core.text import clean_text

# In order of preference: beside `text`, a `label` is usually a class.
_PATH_NAMES = """path imagepath imgpath filepath filename imagefile imagefilename imagename imgname
    imgfile image img file fname images files imageid name 路径 图片 文件名"""
_TEXT_NAMES = """text words transcription transcript groundtruth gt label labels word sentence
    identity caption reading value content string annotation target 文本 标签"""
_GROUP_NAMES = """group groupid client clientid writer writerid device deviceid site siteid
    shop user userid"""

IMAGE_SUFFIX = rf"\.(?i:{'|'.join(suffix[1:] for suffix in IMAGE_SUFFIXES)})"
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class Row(NamedTuple):
    line: int
    path: str
    """As written, not yet resolved."""
    text: str
    group: str | None = None
    box: str = ""
    """As written, not yet parsed."""


class Columns(NamedTuple):
    path: int | None
    text: int | None
    group: int | None
    box: int | None = None


@lru_cache(maxsize=64)
def find_columns(names: tuple[str, ...]) -> Columns:
    keys = [column_key(name) for name in names]
    return Columns(
        *(_first(keys, known) for known in (_PATH_NAMES, _TEXT_NAMES, _GROUP_NAMES, "box"))
    )


def column_key(name: str) -> str:
    return re.sub(r"[\W_]", "", clean_text(name).casefold())


def _first(keys: Sequence[str], known: str) -> int | None:
    return next((keys.index(name) for name in known.split() if name in keys), None)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """With their ends. `str.splitlines` would also break at characters that a label may hold."""
    return enumerate((match[0] for match in _LINE.finditer(text)), 1)


def trimmed(text: str) -> str:
    return clean_text(text).strip()


def is_filler(line: str) -> bool:
    """A blank row, a spreadsheet's row of bare separators, or a Markdown fence."""
    rest = trimmed(line).strip(',;\t|" ')
    return not rest or (rest.startswith("```") and (rest[3:].isalpha() or len(rest) == 3))
