"""Decoding a text file: by its mark, else as UTF-8, else by the evidence for a code page.

Statistical detectors need running prose, which short labels among file names are not.
"""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from fedocr.core.errors import UserError
from fedocr.core.terminal import note

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "gbk", "cp1251", "cp932", "cp949", "big5")
_NON_ASCII = re.compile(r"[^\0-\x7f]+")
_WESTERN_SIGNS = "\xa0\xad€£¥¢°§©®™±µ²³¼½¾×÷·•–—…‘’“”„«»¡¿ºª´"
_WESTERN_CAPITALS = ("ÇÃ", "ÇÕ", "ÉÉ", "ÄÄ", "ÖÖ", "ÄÖ", "ÑÍ", "ÑÓ", "ÖSS", "Öß", "Üß")
_CURE = "Save it as UTF-8, or name its encoding, as in --encoding cp1252 or --encoding gbk."


def decode(
    content: bytes,
    file: Path,
    encoding: str | None = None,
    names_real_files: Callable[[str], bool] = lambda text: False,
) -> str:
    """`names_real_files` says whether the non-ASCII paths in one decoding exist."""
    encoding = marked_encoding(content) or encoding
    if encoding is None:
        try:
            return content.decode().lstrip("\ufeff")
        except UnicodeDecodeError:
            encoding = guess_code_page(content, file, names_real_files)
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise UserError(f"{file}:{line}: this is not valid {encoding} text. {_CURE}") from None
    except (LookupError, ValueError):
        raise UserError(
            f"--encoding {encoding} is not a text encoding. Try utf-8, cp1252 or gbk."
        ) from None


def marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2], content[1:400:2]  # Unmarked UTF-16 has a zero beside ASCII.
    if odd.count(0) > len(odd) / 3 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 3 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


def guess_code_page(
    content: bytes, file: Path, names_real_files: Callable[[str], bool] = lambda text: False
) -> str:
    """The code page of text that is not UTF-8, announced on standard error."""
    lines = content.splitlines()
    telling = [line for line in lines if not line.isascii()][:5000]
    number, first = next((n, line) for n, line in enumerate(lines, 1) if not _read(line, "utf-8"))
    if _partly_utf8(telling):
        raise UserError(
            f"{file}:{number}: the file is UTF-8, but this line has bytes of another encoding: "
            f"{first.decode(errors='replace')[:80]}. Retype them, or force one with --encoding."
        )
    sample = b"\n".join(telling)
    readings = {page: text for page in _CODE_PAGES if (text := _read(sample, page))}
    likely = [page for page, text in readings.items() if names_real_files(text)]
    if len(likely) != 1:
        likely = _plausible(readings)
    if len(likely) != 1:
        shown = [f"{(_read(first, page) or '')[-40:]!r} in {page}" for page in readings]
        raise UserError(
            f"{file}:{number}: the file is not UTF-8, and its encoding is unclear. "
            + (f"This line could be {', or '.join(shown[:5])}. " if shown else "")
            + _CURE
        )
    note(f"{file} is not UTF-8: reading it as {likely[0]}. If that is wrong, use --encoding.")
    return likely[0]


def _read(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding) or " "
    except UnicodeDecodeError:
        return None


def _partly_utf8(lines: list[bytes]) -> bool:
    """Other encodings form valid UTF-8 only by chance: some short Chinese words, say."""
    text = b"\n".join(lines).decode(errors="replace")
    stray = text.count("\ufffd")
    valid = sum(map(len, _NON_ASCII.findall(text))) - stray
    chinese = _chinese(_read(b"\n".join(lines), "gbk"))
    return valid >= stray and not (valid <= 3 * stray and chinese > 0.99)


def _plausible(readings: dict[str, str]) -> list[str]:
    western, chinese = _western(readings.get("cp1252")), _chinese(readings.get("gbk"))
    if western >= 0.8 and western - chinese >= 0.25:
        return ["cp1252"]
    if chinese >= 0.6 and chinese - western >= 0.25 and not _korean(readings.get("cp949", "")):
        return ["gbk"]
    return []


def _western(text: str | None) -> float:
    """The share of non-ASCII runs that Western text would have: a sign, or an accent or two."""
    runs = _NON_ASCII.findall(text or "")
    fitting = 0
    for run in runs:
        if "ƒ" in run:  # A letter, but in practice the first byte of Japanese katakana.
            continue
        letters = "".join(char for char in run if char not in _WESTERN_SIGNS)
        if len(run) == 1 or (len(run) <= 3 and any(char in "\xa0€–—…‘’“”„«»" for char in run)):
            fitting += not letters or letters.isalpha()
        elif len(run) <= 3 and letters == run:
            fitting += (run.isalpha() and run.islower()) or run in _WESTERN_CAPITALS
    return fitting / max(len(runs), 1)


def _chinese(text: str | None) -> float:
    """The share of characters from the everyday rows of GB 2312; Cyrillic looks like the rest."""
    codes = [char.encode("gbk") for run in _NON_ASCII.findall(text or "") for char in run]
    rows = [code[0] for code in codes if code[0] >= 0xA1 and code[-1] >= 0xA1]
    weights = (1.0 if row <= 0xA3 or 0xB0 <= row <= 0xD7 else 0.1 for row in rows)
    within_words = len(re.findall(r"[A-Za-z]{2}[^\0-\x7f][A-Za-z]", text or ""))  # As ÇÃ would be.
    return (sum(weights) - within_words / 2) / max(len(codes), 1)


def _korean(text: str) -> bool:
    """Hangul shares its bytes with common hanzi, but Chinese seldom keeps to those alone."""
    letters = {char for char in text if char.isalpha() and not char.isascii()}
    if not all("가" <= char <= "힣" for char in letters):
        return False
    return len(letters) >= 10 or (len(letters) >= 4 and bool(re.search("[가-힣] [가-힣]", text)))
