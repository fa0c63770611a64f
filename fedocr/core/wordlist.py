"""A file with one text on each line."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.core.terminal import note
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


def is_utf8(path: Path) -> bool:
    try:
        path.read_bytes().decode()
    except (OSError, UnicodeDecodeError):
        return False
    return True


def note_unspellable(
    words: Sequence[str], objection: Callable[[str], str | None], fate: str
) -> None:
    """Say which words the model cannot give, and why. They will never meet their `fate`."""
    if faults := [(word, why) for word in words if (why := objection(word))]:
        shown = "; ".join(f"{word[:40]!r} ({why[:100]})" for word, why in faults[:3])
        has_columns = any(re.search(r"[\t,; ]\d+$", word) for word, _ in faults[:3])
        note(
            f"warning: {len(faults):,} of {len(words):,} words cannot be spelled by this model, "
            f"and will never {fate}: {shown}{'; ...' * (len(faults) > 3)}."
            + " A word list has one text on each line, without counts."
            * has_columns
        )
