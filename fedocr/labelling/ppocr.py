"""A PP-OCR-style recognizer on ONNX Runtime: a BGR line in, CTC's probabilities out."""

import math
import os
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.extras import how_to_install

HEIGHT, LEAST_WIDTH, MOST_WIDTH = 48, 64, 3200
"""Where the graph leaves them open. PP-OCR's own padding to 320 is slower, and reads no better."""
TRY_TURNED_BELOW, TURNED_ODDS = 0.9, 0.9
MAX_LIST_BYTES = 2**22


class PpOcr:
    def __init__(self, path: Path) -> None:
        self._path, self._session = path, _session(path)
        inputs = self._session.get_inputs()
        sizes = [size if isinstance(size, int) and size > 0 else 0 for size in inputs[0].shape]
        if len(inputs) != 1 or len(sizes) != 4 or sizes[1] not in (0, 1, 3):
            raise self._unfit("it does not take one image, [batch, channels, height, width]")
        self._input, self._channels = inputs[0].name, sizes[1] or 3
        self._height, self._width = sizes[2] or HEIGHT, sizes[3]
        self.characters = self._characters(self._run(np.zeros((8, 8), np.uint8)).shape[1])

    def read(self, line: np.ndarray) -> tuple[np.ndarray, bool]:
        """[steps, classes] for a grey or BGR line, and whether it had to be turned for them."""
        rows = self._run(line)
        if (upright := _sureness(rows)) < TRY_TURNED_BELOW:
            turned = self._run(np.ascontiguousarray(line[::-1, ::-1]))
            if TURNED_ODDS * _sureness(turned) > upright:
                return turned, True
        return rows, False

    def _run(self, line: np.ndarray) -> np.ndarray:
        width = math.ceil(self._height * line.shape[1] / line.shape[0])
        width = min(width, self._width or MOST_WIDTH)
        pixels = cv2.resize(line, (width, self._height))
        if pixels.ndim == 3 and self._channels == 1:
            pixels = cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)
        shape = 1, self._channels, self._height, self._width or max(width, LEAST_WIDTH)
        batch = np.zeros(shape, np.float32)
        batch[0, :, :, :width] = np.atleast_3d(pixels).transpose(2, 0, 1) / 127.5 - 1
        try:
            scores = np.asarray(self._session.run(None, {self._input: batch})[0], np.float32)
        except Exception as error:  # ONNX Runtime's errors share no other base.
            raise self._unfit(f"it cannot read a line: {_first_line(error)}") from None
        if scores.ndim != 3 or len(scores) != 1 or not np.isfinite(scores).all():
            raise self._unfit("it does not give [batch, steps, classes]")
        rows = scores[0]
        if rows.min() < 0 or abs(rows[0].sum() - 1) > 0.01:
            rows = np.exp(rows - rows.max(1, keepdims=True))
            rows /= rows.sum(1, keepdims=True)
        return rows

    def _characters(self, classes: int) -> list[str]:
        """The blank comes first, and a space last if there is room for one."""
        stored = self._session.get_modelmeta().custom_metadata_map.get("character")
        lists = [_lines(stored)] if stored else _lists_beside(self._path)
        for listed in lists:
            if classes - len(listed) in (1, 2):
                return ["", *listed, " "][:classes]
        raise UserError(
            f"{self._path} has {classes:,} classes, but no list of {classes - 2:,} or "
            f"{classes - 1:,} characters in its metadata or beside it. Save its dictionary, with a "
            f"character on each line, as {self._path.with_suffix('.txt')}."
        )

    def _unfit(self, cause: str) -> UserError:
        return UserError(
            f"{self._path} is no text recognizer: {cause}. Give --teacher PP-OCR's `rec` model, "
            "or a .fedocr file."
        )


def _session(path: Path) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime
    except ImportError:
        raise UserError(
            f"the teacher {path} needs ONNX Runtime. {how_to_install('teacher')}"
        ) from None
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # The same sums everywhere.
    options.log_severity_level = 4
    try:
        return onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    except Exception as error:
        raise UserError(
            f"{path} is neither an ONNX model nor a .fedocr file ({_first_line(error)}). "
            "Give --teacher one of those."
        ) from None


def _lists_beside(path: Path) -> list[list[str]]:
    """The one of its own name first. PaddleOCR 3 keeps its list in inference.yml."""
    import yaml

    files = [file for kind in ("txt", "yml", "yaml") for file in path.parent.glob(f"*.{kind}")]
    lists = []
    for file in sorted(files, key=lambda file: (not file.name.startswith(path.stem), file))[:50]:
        try:
            if not file.is_file() or file.stat().st_size > MAX_LIST_BYTES:
                continue
            text = file.read_text("utf-8-sig")
            if file.suffix != ".txt":
                lists.append(list(map(str, yaml.safe_load(text)["PostProcess"]["character_dict"])))
            elif (listed := _lines(text)) and sum(map(len, listed)) <= 2 * len(listed):
                lists.append(listed)
        except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
            continue  # It is some other file.
    return lists


def _lines(text: str) -> list[str]:
    """`splitlines` would also break at characters that a dictionary may hold."""
    return text.replace("\r\n", "\n").rstrip("\n").split("\n")


def _sureness(rows: np.ndarray) -> float:
    """The mean chance of the characters, as PP-OCR gives it."""
    chances = rows.max(1)[rows.argmax(1) > 0]
    return float(chances.mean()) if len(chances) else 0.0


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][-160:]
