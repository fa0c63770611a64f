"""The text of the .c and the .h. Every threshold comes from the Python that the C code mirrors."""

import re
from collections.abc import Iterator, Sequence
from importlib.resources import files
from string import Template

import numpy as np

from fedocr.core import frames, margins
from fedocr.core.decoding import MAX_PIXELS
from fedocr.core.preprocess import NOISE_FLOOR
from fedocr.core.spec import ModelSpec
from fedocr.export.c.network import Network
from fedocr.export.c.tables import array, layer_tables, memory_sizes, number
from fedocr.runtime import box_coding, closer, frame_reading, locating, recognizer
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.spacing import MAX_LOG_ODDS, edge_odds, pitch_odds

MARK = "/* Written by fedocr export"
CANDIDATES = 6
"""The classes that are kept of each CTC step."""


def identifier(stem: str) -> str:
    """`water-meter` gives `water_meter`, and `7seg` gives `model_7seg`."""
    name = "".join(char if char.isascii() else f"u{ord(char):04x}" for char in stem)
    name = re.sub(r"\W", "_", name)
    return name if name.isidentifier() else f"model_{name}"


def capacity(spec: ModelSpec) -> int:
    return spec.steps * _character_bytes(spec) + 1


def kernel(file: str, **fields: object) -> str:
    return Template((files(__package__) / "kernels" / file).read_text()).substitute(fields)


def header(model: ModelFile, name: str) -> str:
    return f"{_banner(model)}\n" + kernel(
        "header.h",
        name=name,
        macro=name.upper(),
        capacity=capacity(model.spec),
        subject="the line in a whole frame" if model.locator else "an image of one line of text",
        max_pixels=f"{MAX_PIXELS:,}",
    )


def source(model: ModelFile, networks: Sequence[Network], name: str) -> str:
    """`networks` are the recognizer, and the locator if there is one."""
    spec = model.spec
    constants = _constants(model, networks) | memory_sizes(networks)
    defines = "".join(f"#define {key} {number(value)}\n" for key, value in constants.items())
    code = ["maths", "network", "sampling", *["margins"] * spec.trim, "text", spec.coding]
    code += ["reading", *(["locating", "frames"] if model.locator else ["lines"]), "entry"]
    return "\n".join(
        [
            _banner(model),
            defines,
            kernel("layers.c"),
            *_tables(model, networks[0]),
            *layer_tables(networks),
            *(kernel(f"{part}.c", name=name) for part in code),
        ]
    )


def _banner(model: ModelFile) -> str:
    """The name comes from a file, and must not end the comment: the check builds and runs this."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", model.spec.model)
    return f"{MARK}, from the {name} model {model.id}. */\n"


def _character_bytes(spec: ModelSpec) -> int:
    return max(len(char.encode()) for char in spec.alphabet)


def _tables(model: ModelFile, network: Network) -> Iterator[str]:
    spec, curve = model.spec, model.doubt.calibration
    # As numbers, no character can mean anything to a compiler.
    spelled = (char.encode().ljust(_character_bytes(spec), b"\0") for char in spec.alphabet)
    yield array("unsigned char", "alphabet", b"".join(spelled))
    yield array("float", "calibration", (*curve.raw, *curve.calibrated) if curve else (0, 1, 0, 1))
    if network.positions is not None:
        yield array("float", "positions", network.positions)
    if network.counted:
        yield array("float", "pitch_odds", pitch_odds(network.layers[-1].columns, spec.steps)[0])
        yield array("float", "edge_odds", edge_odds(network.layers[-1].columns, spec.steps))
    if model.locator:
        cuts = np.array([frame_reading.MARGINS, *frame_reading.OTHER_MARGINS])
        yield array("float", "cut_margins", cuts)
        yield array("float", "zooms", locating.ZOOMS)


def _constants(model: ModelFile, networks: Sequence[Network]) -> dict[str, float]:
    spec, doubt, layers = model.spec, model.doubt, networks[0].layers
    constants = {
        "HEIGHT": spec.height,
        "WIDTH": spec.width,
        "STRETCHES": spec.stretch,
        "TRIMS": spec.trim,
        "WIDEN": float(spec.widen),
        "STANDARDIZES": spec.standardize,
        "NOISE_FLOOR": NOISE_FLOOR,
        "MAX_PIXELS": MAX_PIXELS,
        "STEPS": spec.steps,
        "COLUMNS": layers[-1].columns,
        "CLASSES": spec.classes,
        "CANDIDATES": min(spec.classes, CANDIDATES),
        "CHARACTER_BYTES": _character_bytes(spec),
        "MIN_LENGTH": spec.min_length,
        "MAX_LENGTH": spec.max_length,
        "CALIBRATION_POINTS": len(doubt.calibration.raw) if doubt.calibration else 2,
        "RECOGNIZER_END": len(layers) - 1,
        "HAS_LSTM": any(layer.kind == "LSTM" for layer in layers),
        "HAS_COUNTED_POSITIONS": bool(networks[0].counted),
        "HAS_LOCATOR": bool(model.locator),
        "LOOKS_CLOSER": doubt.closer_look,
    } | _taken(recognizer, "TURNED_ODDS ODD_LENGTH_ODDS MISCOUNT_ODDS")
    if networks[0].counted:
        constants["MAX_LOG_ODDS"] = MAX_LOG_ODDS
    if spec.trim:
        constants |= _taken(margins, "PROBE_HEIGHT PROBE_WIDTH LEAST_CONTRAST INK_SHARE")
        constants |= _taken(margins, "LEAST_HEIGHT KEPT_ACROSS KEPT_DOWN")
    if model.locator:
        constants |= _locator_constants(networks)
    elif doubt.closer_look:
        constants |= _taken(closer, "CLOSER_BELOW CLOSER_ODDS RISE MAX_SLOPE")
        constants["LOOSE_DOWN"], constants["LOOSE_ACROSS"] = closer.LOOSE_TRIM
        constants["TILTED_DOWN"], constants["TILTED_ACROSS"] = closer.TILTED_TRIM
    return constants


def _locator_constants(networks: Sequence[Network]) -> dict[str, float]:
    view, *_, grid = networks[1].layers
    return {
        "LOCATOR_END": sum(len(network.layers) for network in networks) - 1,
        "VIEW_SIZE": view.rows,
        "GRID": grid.rows,
        "BOX_NUMBERS": grid.channels,
        "LOGIT_GAIN": box_coding.to_logits(1.0) - box_coding.to_logits(0.0),
        "LOGIT_OFFSET": box_coding.to_logits(0.0),
        "REACH": box_coding.REACH,
        "USUAL_WIDTH": box_coding.USUAL_SIZE[0],
        "USUAL_HEIGHT": box_coding.USUAL_SIZE[1],
        "WHOLE_SCORE": frame_reading.WHOLE_SCORE,
        "VOTE_BELOW": recognizer.VOTE_BELOW,
        **_taken(frames, "CLOSE_SIDE CLOSE_ASPECT"),
        **_taken(locating, "CLOSE_LOOKS SETTLED SURE FAINT TILE_STRIDE"),
    }


def _taken(module: object, names: str) -> dict[str, float]:
    return {name: getattr(module, name) for name in names.split()}
