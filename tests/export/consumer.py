"""A program that knows only an export's JSON. It imports nothing of fedocr."""

from itertools import groupby

import cv2
import numpy as np


def tflite_input(grey, about):
    height, width = about["height"], about["width"]
    natural = round(grey.shape[1] * height / grey.shape[0] * about.get("widen", 1))
    columns = width if about["stretch"] else min(max(natural, height // 2), width)
    x = cv2.resize(grey, (columns, height), interpolation=cv2.INTER_AREA) / 255
    x = np.pad(x, [(0, 0), (0, width - columns)], constant_values=x.mean())
    is_standardized = about.get("standardize", True)
    x = (x - x.mean()) / (x.std() + about["noise_floor"]) if is_standardized else 2 * x - 1
    given = about["tflite"]["input"]
    if given["type"] == "int8":
        x = (np.rint(x / given["scale"]) + given["zero_point"]).clip(-128, 127)
    return x.astype(given["type"]).reshape(given["shape"])


def tflite_probabilities(output, about):
    result = about["tflite"]["output"]
    assert (list(output.shape), output.dtype) == (result["shape"], result["type"])
    rows = (output[0].astype(float) - result.get("zero_point", 0)) * result.get("scale", 1)
    return rows / np.maximum(rows.sum(1, keepdims=True), 255 / 256) if "scale" in result else rows


def text_of(rows, about):
    path = rows.argmax(1)
    classes = [best for best, _ in groupby(path)] if about["coding"] == "ctc" else path
    return "".join(about["alphabet"][best - 1] for best in classes if best)


def confidence_of(rows, about):
    text, rule = text_of(rows, about), about["confidence"]
    factors = list(_ctc_factors(rows)) if about["coding"] == "ctc" else rows.max(1)
    confidence = np.interp(np.prod(factors), rule["raw"], rule["calibrated"])
    is_long = rule["long_is_odd"] and len(text) > about["max_length"]
    is_odd = is_long or len(text) < about["min_length"]
    return confidence * (rule["odd_length"] if is_odd else 1) if text else 0.0


def _ctc_factors(rows):
    path = [*rows.argmax(1), 0]  # The 0 also stands before the first step.
    for best, run in groupby(range(len(rows)), path.__getitem__):
        first, last = (steps := list(run))[0], steps[-1]
        before, after = path[first - 1], path[last + 1]
        if best:
            yield 1 - np.prod(1 - rows[max(first - 1, 0) : last + 2, best])
            continue
        for step in steps:
            factor = rows[step, 0]
            if factor < 0.999 and not (first == last and before == after):
                factor += rows[step, before] * (before > 0 and step == first)
                factor += rows[step, after] * (after > 0 and step == last)
            yield factor
