"""One validated configuration for flags, recipe files and the Python interface."""

import math
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError, field_validator

from fedocr.core.documents import parse_toml, read_document, to_toml
from fedocr.core.errors import UserError
from fedocr.data.options import Stickers
from fedocr.release.options import ReleaseOptions
from fedocr.run.options import (
    PLACEMENT,
    AdversaryOptions,
    DataOptions,
    PrivacyOptions,
    RoundOptions,
    SimulationOptions,
    SplitOptions,
    TrainingOptions,
)
from fedocr.runtime.bases import BASES
from fedocr.runtime.pattern_task import PatternTask

MAX_SWEEP = 1000
RELEASED_DEFAULTS: dict[str, Any] = {
    "boxes": False,
    "grey": "luma",
    "direction": "visual",
    "shaping": False,
    "careless": 0.0,
    "upright": True,
    "calibrate": False,
    "pattern": "",
    "base": "none",
    "trim": False,
    "widen": 1.0,
    "grafting": False,
    "from_twin": False,
    "check_corrector": False,
}
"""Settings that fedocr 0.1 lacks, with the values that train as it did. They fill in a recipe that
it stored, and the run of a server that has such devices.
"""


class Recipe(
    ReleaseOptions,
    AdversaryOptions,
    PrivacyOptions,
    SimulationOptions,
    SplitOptions,
    RoundOptions,
    TrainingOptions,
    DataOptions,
):
    task: Literal["signature"] | None = None
    """Set by the command that trains something else than a recognizer."""
    from_python: dict[Literal["data", "test", "unlabelled", "split", "strategy"], str] | None = None
    """The settings that were given as Python objects, which a resumed run needs again."""
    stickers: Stickers | None = None
    sweep: dict[str, list[Any]] | None = None
    """Settings with several values. There is one run for each combination."""

    @field_validator("sweep")
    @classmethod
    def _valid_values(cls, sweep: dict[str, list[Any]] | None) -> dict[str, list[Any]] | None:
        axes = {name.replace("-", "_"): values for name, values in (sweep or {}).items()}
        if math.prod(map(len, axes.values())) > MAX_SWEEP:
            raise ValueError(f"a sweep may have at most {MAX_SWEEP} runs")
        for name, values in axes.items():
            if name not in cls.model_fields.keys() - PLACEMENT - {"sweep", "task", "from_python"}:
                raise ValueError(
                    f"each key must be a setting that changes the result; {name} is not"
                )
            try:
                checked = [getattr(cls(**{name: value}), name) for value in values]
            except ValidationError as error:
                raise ValueError(f"for {name}: {error.errors()[0]['msg']}") from error
            if not values or len(set(map(repr, checked))) < len(values):
                raise ValueError(f"{name} needs a list of different values")
            axes[name] = checked
        return axes or None

    @property
    def by_unit(self) -> bool:
        """Whether differential privacy is for each line or person, and not for each site."""
        return self.dp_unit in ("line", "person")

    def with_defaults(self, **values: Any) -> "Recipe":
        """Fill in those of the settings that are still open."""
        still_open = {key: value for key, value in values.items() if getattr(self, key) is None}
        return self.model_copy(update=still_open)

    def to_toml(self) -> str:
        return to_toml(self)


def load_recipe(path: Path | None, flags: dict[str, Any]) -> Recipe:
    """Flags win over the file. A file's paths are relative to the file."""
    flags = {name: value for name, value in flags.items() if value is not None}
    if path and path.suffix.lower() in (".csv", ".tsv", ".txt", ".json", ".jsonl"):
        raise UserError(f"{path} is not a TOML recipe. To name labelled lines, use --data.")
    recipe = read_document(Recipe, path, flags)
    if path and (reopened := _overturned(parse_toml(path)[1], flags) - flags.keys()):
        recipe = recipe.model_copy(update=dict.fromkeys(reopened))
        recipe.model_fields_set.difference_update(reopened)

    def anchored(name: str, value: Any) -> Any:
        if isinstance(value, Path):
            base = path.parent if path and name not in flags else Path()
            found = (base / value.expanduser()).resolve()
            is_base = name in ("init", "teacher") and str(value) in BASES and not found.is_file()
            return value if is_base else found
        return [anchored(name, item) for item in value] if isinstance(value, list) else value

    changes = {name: anchored(name, getattr(recipe, name)) for name in recipe.model_fields_set}
    if recipe.sweep:
        swept = {name: values for name, values in recipe.sweep.items() if name not in flags}
        changes["sweep"] = {name: anchored("sweep", each) for name, each in swept.items()} or None
    if recipe.pattern:
        PatternTask.of(recipe.pattern)
    if recipe.ray_address and "engine" not in flags:
        changes["engine"] = "ray"
    elif recipe.engine == "local" and "ray_address" in flags:
        raise UserError("--ray-address is for --engine ray. Leave out one of the two.")
    return recipe.model_copy(update=changes)


def _overturned(stored: dict[str, Any], flags: dict[str, Any]) -> set[str]:
    """What a recipe says only because it starts from a base. If it stayed beside these flags,
    another model would get no warm start, and the user's fonts would not be taught.
    """
    if stored.get("base") not in BASES:
        return set()
    changed = {name for name, value in flags.items() if value != stored.get(name)}
    start = {"base", "base_steps", "warm_start_steps"}
    if "base" in changed:
        return start | {"model"}
    if changed & {"init", "model", "model_options"} or "warm_start_steps" in flags:
        return start
    has_news = changed & {"fonts", "words"} and not stored.get("base_steps")
    return {"base_steps"} if has_news else set()
