"""What text a class stands for: by its number in a list, or by its name."""

import json
import re
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.core.text import clean_text
from fedocr.data.options import LabelOptions

_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_SIGNS = {
    " ": "space",
    ".": "dot point period decimal decimalpoint fullstop",
    ",": "comma",
    "-": "minus dash hyphen",
    "+": "plus",
    "=": "equal equals",
    ":": "colon",
    ";": "semicolon",
    "/": "slash",
    "\\": "backslash",
    "%": "percent",
    "*": "asterisk",
    "#": "hash",
    "_": "underscore",
}
_SPELLED = {name: sign for sign, names in _SIGNS.items() for name in names.split()}
_SPELLED |= {name: str(digit) for digit, name in enumerate(_DIGITS)}
_KIND = re.compile(
    r"(text|word|line|char(acter)?|digit|number|(licen[cs]e|number)? ?plate|licen[cs]e|lp|meter"
    r"|counter|display|screen|reading|label|object|region|box|roi|car|vehicle|truck|handwrit(ing|ten)"
    r"|print(ed)?|text ?line|unknown|none|null|nan|undefined|unlabell?ed|default|todo|tbd|temporary"
    r"|latin|english|image|train|test|val(id)?|true|false|ok)s?"
)


def is_kind(name: str) -> bool:
    """Whether it says what sort of thing an image shows, as a class or placeholder does."""
    return bool(_KIND.fullmatch(re.sub(r"[_-]", " ", name.lower())))


def character_named(name: str) -> str | None:
    if len(name) == 1:
        return name
    if match := re.fullmatch(r"(?:digit|char|letter|num|number)[ _-](.)", name, re.IGNORECASE):
        return match[1]
    return _SPELLED.get(re.sub(r"[ _<>-]", "", name.lower()))


def read_class_list(file: Path, encoding: str | None) -> list[str]:
    """A line for each class, from 0. A line of one space is the space."""
    text = decode(file.read_bytes(), file, encoding).rstrip("\r\n")
    if file.suffix.lower() == ".json":
        return _json_classes(text, file)
    lines = [clean_text(line.strip() or line[:1]) for line in re.split(r"\r\n|\r|\n", text)]
    for layout in (r"{}[ \t,:]+(.+)", r"(.+?)[ \t,:]+{}"):  # Lines that bear their numbers.
        found = list(
            takewhile(bool, (re.fullmatch(layout.format(n), t) for n, t in enumerate(lines)))
        )
        if len(found) == len(lines) > 1:
            return [match[1] for match in found if match]
    return lines


def _json_classes(text: str, file: Path) -> list[str]:
    """A list of texts, or an object from numbers to texts or from texts to numbers."""
    with suppress(ValueError, KeyError, AttributeError, RecursionError):
        listed = json.loads(text)
        pairs = list(enumerate(listed) if isinstance(listed, list) else listed.items())
        by_number = {str(a): b for a, b in pairs if isinstance(b, str)}
        by_number |= {str(b): str(a) for a, b in pairs if isinstance(b, int)}
        if texts := [clean_text(by_number[str(number)]) for number in range(len(pairs))]:
            return texts
    raise UserError(f"{file} numbers no classes from 0. Give a file with a text on each line.")


def given_classes(options: LabelOptions) -> tuple[list[str], dict[str, str]]:
    """From --classes: texts by number, or else texts by name."""
    lines = read_class_list(options.classes, options.encoding) if options.classes else []
    pairs = [re.fullmatch(r"(.+?)\s*=\s*(.*)", line) for line in lines if line]
    if all(pairs):
        return [], {pair[1]: pair[2] for pair in pairs if pair}
    return lines, {}
