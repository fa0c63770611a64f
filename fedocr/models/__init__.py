"""The model families, by the names that `--model` takes. This module does not import Keras."""

from importlib.metadata import entry_points
from typing import Any

from fedocr.core.errors import UserError
from fedocr.core.registry import load_class
from fedocr.core.spec import ModelSpec, Task
from fedocr.models.family import Family, Preset
from fedocr.runtime.bases import BASES, alphabet_of

_GEOTRNET = "geotrnet:GeoTRNet"
_CRNN = "crnn:Crnn"
_COLUMNS = {"height": 28, "width": 0, "columns": 4, "stem": [], "encoder": "tcn", "units": 32}
_COLUMNS |= {"positions": "fixed"}
_COUNTED = _COLUMNS | {"height": 24, "stem": [16, 32, 32], "positions": "counted"}
_CONVOLVED = {"height": 32, "width": 0, "stem": [16, 32, 64, 64], "neck": "conv", "units": 64}
_CONVOLVED |= {"head": "softmax", "code_length": 256, "beta": "adaptive"}
_ULTRALIGHT = "ultralight:UltraLightCrnn"
_MOBILENET = {"height": 48, "width": 480, "wide_field": True, "dropout": 0.1}
_REPORT_TRAINING = {
    "optimizer": "adam",
    "learning_rate": 0.002,
    "restarts": 1,
    "weight_decay": 0.02,
}
_SQUEEZED = "squeezedtext:SqueezedText"
_BCEDNET = {
    "height": 32,
    "width": 0,
    "binary": True,
    "stride": 2,
    "widths": [32, 32, 64, 64, 64],
    "pool_widths": [2, 1, 1, 1],
    "hidden": 64,
    "mask": "core",
    "threshold": 0.5,
}
_FORMER = "lightformer.family:LightFormerFamily"
_LIGHT = {
    "height": 32,
    "width": 0,
    "backbone": "plain",
    "stem": [24, 48, 96, 96],
    "counter": True,
    "units": 160,
    "layers": 3,
    "feed_forward": False,
    "shared": True,
    "head": "hamming",
    "code_length": 256,
    "rank": 32,
    "embedding": "codes",
    "codebook": "lsh",
    "beta": "adaptive",
}
_LIGHT_PAPER = _LIGHT | {"height": 48, "width": 160, "counter": False}
_LIGHT_PAPER |= {"units": 256, "code_length": 512}
_RESNET = _LIGHT_PAPER | {"backbone": "resnet31", "units": 512}
_EMU = {"head": "multi-hot"}
LARGE_ALPHABET = 500
ENTRY_POINTS = "fedocr.models"
NEW_SHARE = 0.3
"""The most of a task's characters that a base may lack, and still suit it."""


def _squeezed(**options: Any) -> Preset:
    training = {"learning_rate": 0.002}
    return Preset(_SQUEEZED, _BCEDNET | options, training, keras_from_batch=0, round_share=0.15)


def _of_base(**options: Any) -> Preset:
    return Preset(_CRNN, _CONVOLVED | options, suits_careless=True)


def _robust(family: str, options: dict[str, Any], warm_steps: int, warp: float) -> Preset:
    """Generated lines have all tones, and the threshold loses many, so only CTC has a warm start:
    from random weights it gives blanks for many rounds. Its lines would all be resized by a warp.
    """
    options = options | {"height": 32, "stem": [16, 32, 32, 64], "units": 64, "threshold": 0.5}
    training = {
        "warm_start_steps": warm_steps,
        "adversarial_steps": 3,  # Only the few grey pixels matter, so a short attack finds them.
        "augment": {"warp": warp, "tia": 0.0, "height_crop": 0.0, "noise": 0.0},  # They add grey.
    }
    return Preset(family, options, training, round_share=0.6)


def _former(options: dict[str, Any]) -> Preset:
    training = {"learning_rate": 0.001, "rehearsal": 0.3}
    return Preset(_FORMER, options, training, keras_from_batch=0, round_share=0.2)


PRESETS: dict[str, Preset] = {
    "geotrnet": Preset(_GEOTRNET, _COLUMNS),
    "geotrnet-lstm": Preset(_GEOTRNET, _COLUMNS | {"encoder": "lstm"}),
    "geotrnet-conv": Preset(
        _GEOTRNET,
        _COLUMNS | {"height": 32, "stem": [16, 32, 32, 64], "units": 64},
        suits_careless=True,
    ),
    "geotrnet-robust": _robust(_GEOTRNET, _COLUMNS | {"columns": 1}, warm_steps=0, warp=0.3),
    "geotrnet-counted": Preset(_GEOTRNET, _COUNTED),
    "geotrnet-counted-lstm": Preset(
        _GEOTRNET, _COUNTED | {"stem": [16, 24, 32], "encoder": "lstm"}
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
    "crnn": Preset(_CRNN, _CONVOLVED, suits_careless=True),
    "crnn-small": Preset(_CRNN, _CONVOLVED | {"stem": [16, 32, 32, 64]}),
    "crnn-robust": _robust(_CRNN, _CONVOLVED, warm_steps=500, warp=0.0),
    "crnn-digits": _of_base(stem=[16, 32, 48, 64], deepened=[1], dilations=[1, 2, 4, 1]),
    "crnn-latin": _of_base(
        stem=[24, 40, 64, 96], deepened=[1, 2], units=128, dilations=[1, 2, 4, 1, 2]
    ),
    "crnn-lstm": Preset(_CRNN, _CONVOLVED | {"neck": "lstm", "units": 48}),
    "crnn-large": Preset(_CRNN, _CONVOLVED | {"stem": [32, 64, 96, 128], "units": 128}),
    "crnn-emu": Preset(
        _CRNN,
        _CONVOLVED | _EMU | {"stem": [32, 64, 96, 128], "units": 128},
        keras_from_batch=0,
    ),
    "crnn-square": Preset(
        "square:SquareCrnn",
        {"height": 32, "width": 0, "stem": [32, 64, 128], "units": 192, "common": 0},
        {"learning_rate": 0.001, "rehearsal": 0.3},
        keras_from_batch=0,
        round_share=0.09,
    ),
    "ultralight-small": Preset(
        _ULTRALIGHT,
        _MOBILENET | {"size": "small", "multiplier": 0.5, "units": 48},
        _REPORT_TRAINING,
        keras_from_batch=0,
    ),
    "ultralight-large": Preset(
        _ULTRALIGHT,
        _MOBILENET | {"size": "large", "multiplier": 0.6, "units": 64},
        _REPORT_TRAINING,
        keras_from_batch=0,
    ),
    "squeezedtext": _squeezed(),
    "squeezedtext-words": _squeezed(width=128, widths=[32, 64, 96, 128, 128], hidden=96),
    "squeezedtext-paper": _squeezed(
        width=128,
        stride=1,
        widths=[64, 128, 256, 512, 512],
        pool_widths=[2, 2, 2, 2],
        hidden=256,
        mask="ink",
    ),
    "hamming": _former(_LIGHT | {"code_length": 384}),
    "hamming-paper": _former(_LIGHT_PAPER | {"backbone": "mobilenet_v2"}),
    "hamming-resnet": _former(_RESNET),
    "emu": _former(_LIGHT | _EMU),
    "emu-paper-small": _former(_LIGHT_PAPER | _EMU | {"backbone": "mobilenet_v3_small"}),
    "emu-paper-large": _former(_LIGHT_PAPER | _EMU | {"backbone": "mobilenet_v3_large"}),
    "emu-resnet": _former(_RESNET | _EMU),
}
OTHER_TASKS: dict[str, Preset] = {
    "locator": Preset("locator:Locator", {"size": 96, "stem": [24, 32], "dilations": [1, 2, 4, 1]}),
    "geotrnet-signature": Preset(
        "signature:Embedder", {"stem": [16, 32, 48], "units": 64, "zones": 6, "features": 48}
    ),
}
"""Networks that read no text, so `--model` does not take them."""


def default_model(task: Task) -> str:
    """For a task that starts from no base."""
    if len(task.alphabet) >= LARGE_ALPHABET:
        return "emu"
    return "geotrnet-conv" if task.min_length == task.max_length else "crnn"


def suiting_base(task: Task) -> str | None:
    """The smallest that lacks no character but the space, or else the largest, if it has most."""
    wanted, lacking = set(task.alphabet) - {" "}, set[str]()
    for name in BASES:
        if not (lacking := wanted - set(alphabet_of(name))):
            return name
    return BASES[-1] if len(lacking) <= NEW_SHARE * len(wanted) else None


def model_of_base(base: str) -> str:
    return f"crnn-{base}"


def base_of(model: str) -> str | None:
    return next((base for base in BASES if model_of_base(base) == model), None)


def preset_named(name: str) -> Preset:
    """One of ours, or one that an installed package offers as an entry point."""
    if preset := PRESETS.get(name) or OTHER_TASKS.get(name):
        return preset
    offered = entry_points(group=ENTRY_POINTS)
    if name not in offered.names:
        known = ", ".join([*PRESETS, *sorted(offered.names - PRESETS.keys())])
        raise UserError(
            f"there is no model {name!r}. Choose one of {known}, or install the package that "
            "adds it."
        )
    if not isinstance(preset := offered[name].load(), Preset):
        raise UserError(f"the entry point {name} = {offered[name].value!r} must name a Preset.")
    return preset


def family_of(name: str) -> Family:
    family = preset_named(name).family
    return (load_class(__name__, family) if isinstance(family, str) else family)()


def design_model(name: str, task: Task, options: dict[str, Any] | None = None) -> ModelSpec:
    if name in OTHER_TASKS:
        raise UserError(f"{name} reads no text. Choose one of {', '.join(PRESETS)}.")
    defaults = preset_named(name).options
    for key, value in (options or {}).items():
        if key not in defaults:
            raise UserError(f"{name} has no option {key!r}. It has: {', '.join(defaults)}.")
        if (type(value), type(defaults[key])) != (int, float) and type(value) is not type(
            defaults[key]
        ):
            raise UserError(f"the model option {key!r} takes a value like {defaults[key]!r}.")
        if value != defaults[key] and not _is_sane(value, may_be_zero=key == "dropout"):
            raise UserError(f"the model option {key!r} takes numbers above 0, up to 4096.")
    return family_of(name).design(name, task, defaults | (options or {}))


def design_locator() -> ModelSpec:
    """The same for every task, so that it says nothing of anyone's frames."""
    return family_of("locator").design("locator", Task("", 0, 0, 1), OTHER_TASKS["locator"].options)


def _is_sane(value: Any, may_be_zero: bool) -> bool:
    if isinstance(value, list):
        return all(type(item) is int and _is_sane(item, may_be_zero) for item in value)
    return isinstance(value, str | bool) or 0 < value <= 4096 or (may_be_zero and value == 0)
