"""One validated configuration for flags, recipe files and the Python interface."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fedocr.errors import UserError
from fedocr.options import (
    DataOptions,
    RoundOptions,
    SimulationOptions,
    SplitOptions,
    TrainingOptions,
)
from fedocr.privacy import options as privacy
from fedocr.release.options import ReleaseOptions

FORMAT = 1
MAX_RECIPE_BYTES = 2**20


class Recipe(
    ReleaseOptions,
    privacy.AdversaryOptions,
    privacy.PrivacyOptions,
    SimulationOptions,
    SplitOptions,
    RoundOptions,
    TrainingOptions,
    DataOptions,
):
    def with_defaults(self, **values: Any) -> "Recipe":
        """Fill in those of the settings that are still open."""
        still_open = {key: value for key, value in values.items() if getattr(self, key) is None}
        return self.model_copy(update=still_open)

    def need(self, name: str) -> Any:
        """A setting that the defaults have filled in by now."""
        value = getattr(self, name)
        assert value is not None, name
        return value

    def to_toml(self) -> str:
        import tomli_w

        return tomli_w.dumps({"format": FORMAT} | self.model_dump(mode="json", exclude_none=True))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def load_recipe(path: Path | None, flags: dict[str, Any]) -> Recipe:
    """Flags win over the file. A file's paths are relative to the file."""
    flags = {name: value for name, value in flags.items() if value is not None}
    text, stored = _read_toml(path) if path else ("", {})
    try:
        recipe = Recipe(**(stored | flags))
    except ValidationError as error:
        faults = [_explain(fault, flags, path, text) for fault in error.errors()]
        raise UserError("\n".join(faults)) from error
    absolute: dict[str, Any] = {}
    for name, value in recipe:
        base = path.parent if path and name not in flags else Path()
        if isinstance(value, Path):
            absolute[name] = (base / value.expanduser()).resolve()
        elif isinstance(value, list) and value and isinstance(value[0], Path):
            absolute[name] = [(base / item.expanduser()).resolve() for item in value]
    return recipe.model_copy(update=absolute)


def _read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    if not path.is_file():
        raise UserError(f"{path}: no such recipe file. To name labelled lines, use --data.")
    if path.stat().st_size > MAX_RECIPE_BYTES:
        raise UserError(f"{path} is over the limit of 1 MiB for a recipe. Did you mean --data?")
    content = path.read_bytes()
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
        values = {key.replace("-", "_"): value for key, value in tomllib.loads(text).items()}
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise UserError(f"{path} is not a TOML recipe in UTF-8: {error}.") from error
    if (version := values.pop("format", FORMAT)) not in range(1, FORMAT + 1):
        raise UserError(f"{path} has format version {version!r}; this fedocr reads up to {FORMAT}.")
    return text, values


def _explain(fault: Any, flags: dict[str, Any], path: Path | None, text: str) -> str:
    name = str(fault["loc"][0])
    where = flag(name)
    if name not in flags:
        key = re.escape(name).replace("_", "[-_]")
        found = re.search(rf"^[ \t\[\"]*{key}\b", text, re.MULTILINE)
        where = f"{path}:{text.count(chr(10), 0, found.start()) + 1 if found else 1}: {name}"
    if fault["type"] == "extra_forbidden":
        close = difflib.get_close_matches(name, Recipe.model_fields, 1)
        return f"{where} is not a setting." + (f" Did you mean {close[0]}?" if close else "")
    return f"{where}: {fault['msg']}, not {fault['input']!r}."
