"""A file with one text on each line."""

from pathlib import Path

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.core.text import clean_text


def read_words(path: Path, encoding: str | None = None) -> list[str]:
    try:
        lines = decode(path.read_bytes(), path, encoding).splitlines()
    except OSError as error:
        raise UserError(f"The word list {path} cannot be read: {error.strerror}.") from None
    words = [word for line in lines if (word := clean_text(line).strip())]
    if not words:
        raise UserError(f"The word list {path} is empty. Put one word on each line.")
    return words
