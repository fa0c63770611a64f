"""Running an ONNX export beside its model.

Each network must agree on every sample. The whole graph must on most: it takes decisions at
thresholds, which rounding can tip.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fedocr.core.preprocess import inputs_of, scale_line, to_pixels
from fedocr.export.checking import require_close, sample_frames, sample_lines
from fedocr.export.onnx.builder import FLOAT, Builder, Value
from fedocr.export.onnx.graph import INPUT
from fedocr.export.onnx.network import Network
from fedocr.runtime.frame_reading import WHOLE_SCORE
from fedocr.runtime.litert import Graph
from fedocr.runtime.locating import SURE
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer

NETWORK_TOLERANCE, GRAPH_TOLERANCE = 1e-3, 0.02
INT8_TOLERANCE = 0.1
"""Two runtimes round each layer's sums in their own ways."""
BOX_TOLERANCE = 0.05
"""Of the frame's longer side."""


def open_session(content: bytes) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])


def check_graph(model: ModelFile, content: bytes) -> None:
    least = INT8_TOLERANCE if model.precision == "int8" else 0
    for part in model.parts:
        worst = np.max(list(_network_differences(part, sample_lines(model.spec))))
        require_close(worst, max(NETWORK_TOLERANCE, least), "a network's outputs")
    session, recognizer = open_session(content), Recognizer(model)
    if model.locator:
        boxes, rows = _frame_differences(session, recognizer)
        require_close(float(np.median(boxes)), BOX_TOLERANCE, "the boxes")
    else:
        rows = list(_line_differences(session, recognizer))
    require_close(float(np.quantile(rows, 0.7)), max(GRAPH_TOLERANCE, least), "the probabilities")


def _distance(found: np.ndarray, expected: np.ndarray) -> float:
    """For probabilities, the share that lies elsewhere, as a mean over the steps."""
    return float(np.abs(found - expected).sum() / np.abs(expected).sum().clip(min=1) / 2)


def _network_differences(part: ModelFile, lines: list[np.ndarray]) -> Iterator[float]:
    builder, graph = Builder(), Graph(part.read_graph)
    given = Value(builder, INPUT, FLOAT)
    outputs = {"outputs": (Network(part.read_graph)(given), graph.output_shapes[0][1:])}
    session = open_session(builder.model(given, outputs).SerializeToString())
    for image in inputs_of([scale_line(line, part.spec) for line in lines], part.spec):
        yield _distance(session.run(None, {INPUT: image[..., 0]})[0], graph(image[None])[0][0])


def _probabilities(recognizer: Recognizer, line: np.ndarray) -> np.ndarray:
    return recognizer.probabilities(to_pixels(line, recognizer.model.spec))


def _line_differences(session: Any, recognizer: Recognizer) -> Iterator[float]:
    for image in sample_lines(recognizer.model.spec):
        seen = recognizer.look_at(recognizer.line_in(image)).seen
        yield _distance(session.run(None, {INPUT: image})[0], _probabilities(recognizer, seen))


def _frame_differences(session: Any, recognizer: Recognizer) -> tuple[list[float], list[float]]:
    """Of the boxes, and of the probabilities from those of the nearest cut along the graph's box.

    A locator may see no line of its kind in drawn frames. A bare line is read even then.
    """
    spec, boxes, distances = recognizer.model.spec, [], []
    for image in (*sample_frames(spec, 5), *sample_lines(spec, 6)):
        rows, box, *_ = session.run(None, {INPUT: image})
        located = recognizer.locate(image)
        if located.score in (0, WHOLE_SCORE) or located.score >= SURE:  # Or else its looks wander.
            expected = recognizer.read_located(located).box or np.zeros(8)
            boxes.append(np.abs(box - expected).max() / max(image.shape))
        if box.any():
            located = replace(located, corners=(box.reshape(4, 2) / located.scale).astype(FLOAT))
            cuts = [located.line, *located.other_cuts()]
            distances.append(min(_distance(rows, _probabilities(recognizer, cut)) for cut in cuts))
    return boxes or [0], distances or [0]
