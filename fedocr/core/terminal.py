"""Results go to standard output, progress to standard error, and users' text stays text."""

import json
import sys
import unicodedata
from typing import Any

_DIRECTION_CONTROLS = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))


def printable(text: object, keep: str = "") -> str:
    """Spell out the characters that a terminal would obey rather than show."""
    return "".join(
        ascii(char)[1:-1]
        if char not in keep
        and (unicodedata.category(char) in ("Cc", "Cs") or char in _DIRECTION_CONTROLS)
        else char
        for char in str(text)
    )


def note(message: object) -> None:
    print(printable(message, keep="\n"), file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False), flush=True)


def print_fields(fields: dict[str, Any]) -> None:
    """One aligned `name  value` row for each field."""
    width = max(map(len, fields))
    for name, value in fields.items():
        shown = f"{value:.4f}" if isinstance(value, float) else printable(value)
        print(f"{name:<{width}}  {shown}")
