"""One validated configuration for flags, recipe files and the Python interface."""

from pathlib import Path
from typing import Any

from fedocr.documents import read_document, to_toml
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
        return to_toml(self)


def load_recipe(path: Path | None, flags: dict[str, Any]) -> Recipe:
    """Flags win over the file. A file's paths are relative to the file."""
    flags = {name: value for name, value in flags.items() if value is not None}
    if path and path.suffix.lower() in (".csv", ".tsv", ".txt", ".json", ".jsonl"):
        raise UserError(f"{path} is not a TOML recipe. To name labelled lines, use --data.")
    recipe = read_document(Recipe, path, flags)
    absolute: dict[str, Any] = {}
    for name, value in recipe:
        base = path.parent if path and name not in flags else Path()
        if isinstance(value, Path):
            absolute[name] = (base / value.expanduser()).resolve()
        elif isinstance(value, list) and value and isinstance(value[0], Path):
            absolute[name] = [(base / item.expanduser()).resolve() for item in value]
    return recipe.model_copy(update=absolute)
