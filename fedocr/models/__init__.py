"""The model families, by the names that `--model` takes. This module does not import Keras."""

from importlib import import_module
from typing import Any

from fedocr.errors import UserError
from fedocr.models.family import Family, Preset
from fedocr.runtime.spec import ModelSpec, Task

_GEOTRNET = "geotrnet:GeoTRNet"
_CRNN = "crnn:Crnn"
_COLUMNS = {"height": 28, "width": 0, "columns": 4, "stem": [], "encoder": "tcn", "units": 32}
_CONVOLVED = {"height": 32, "width": 0, "stem": [16, 32, 64, 64], "neck": "conv", "units": 64}
_KERAS = {"trainer": "keras"}  # Its 2-D convolutions beat the gradient graph's; all else does not.

PRESETS: dict[str, Preset] = {
    "geotrnet": Preset(_GEOTRNET, _COLUMNS),
    "geotrnet-lstm": Preset(_GEOTRNET, _COLUMNS | {"encoder": "lstm"}),
    "geotrnet-conv": Preset(
        _GEOTRNET, _COLUMNS | {"height": 32, "stem": [16, 32, 32, 64], "units": 64}, _KERAS
    ),
    "geotrnet-large": Preset(_GEOTRNET, _COLUMNS | {"height": 32, "units": 64}),
    "geotrnet-paper": Preset(
        _GEOTRNET, _COLUMNS | {"width": 224, "columns": 1}, {"optimizer": "adam", "sam": 0.05}
    ),
    "geotrnet-lstm-paper": Preset(
        _GEOTRNET,
        _COLUMNS | {"width": 224, "columns": 1, "encoder": "lstm", "units": 48},
        {"optimizer": "adam", "sam": 0.05},
    ),
    "crnn": Preset(_CRNN, _CONVOLVED, _KERAS),
    "crnn-small": Preset(_CRNN, _CONVOLVED | {"stem": [16, 32, 32, 64]}, _KERAS),
    "crnn-lstm": Preset(_CRNN, _CONVOLVED | {"neck": "lstm", "units": 48}),
    "crnn-large": Preset(_CRNN, _CONVOLVED | {"stem": [32, 64, 96, 128], "units": 128}, _KERAS),
}


def default_model(task: Task) -> str:
    return "geotrnet-conv" if task.min_length == task.max_length else "crnn"


def preset_named(name: str) -> Preset:
    if name not in PRESETS:
        raise UserError(f"there is no model {name!r}. Choose one of: {', '.join(PRESETS)}.")
    return PRESETS[name]


def family_of(name: str) -> Family:
    module, family = preset_named(name).family.split(":")
    return getattr(import_module(f"{__name__}.{module}"), family)()


def design_model(name: str, task: Task, options: dict[str, Any] | None = None) -> ModelSpec:
    defaults = preset_named(name).options
    for key, value in (options or {}).items():
        if key not in defaults:
            raise UserError(f"{name} has no option {key!r}. It has: {', '.join(defaults)}.")
        if type(value) is not type(defaults[key]):
            raise UserError(f"the model option {key!r} takes a value like {defaults[key]!r}.")
        numbers = [n for n in (value if isinstance(value, list) else [value]) if type(n) is not str]
        if value != defaults[key] and not all(0 < n <= 4096 or n is False for n in numbers):
            raise UserError(f"the model option {key!r} must be above 0 and at most 4096.")
    return family_of(name).design(name, task, defaults | (options or {}))
