"""One spelling for text that looks the same."""

import re
import unicodedata

_NO_BREAK = {0xA0: " ", 0x2007: " ", 0x202F: " ", 0x2011: "-"}
_INVISIBLE = (0, 0xAD, 0x61C, 0x200B, 0x200E, 0x200F, 0xFEFF)
_INVISIBLE_RANGES = (*range(0x202A, 0x202F), *range(0x2060, 0x206A))
_REPLACEMENTS = {**_NO_BREAK, **dict.fromkeys((*_INVISIBLE, *_INVISIBLE_RANGES))}
# Joiners shape Persian, Indic scripts and emoji. After a Latin letter or a digit they are litter.
_IDLE_JOINERS = re.compile("(?<![\u0600-\U0010ffff])[\u200c\u200d]+")


def clean_text(text: str) -> str:
    """NFC, with plain spaces and hyphens for no-break ones, and nothing invisible."""
    if text.isascii() and "\0" not in text:
        return text
    return unicodedata.normalize("NFC", _IDLE_JOINERS.sub("", text.translate(_REPLACEMENTS)))
