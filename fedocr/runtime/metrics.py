"""How well readings match labels."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from rapidfuzz.distance import Levenshtein

from fedocr.runtime.calibration import band_of
from fedocr.runtime.reading import Reading

ACCEPTED_SHARES = (0.5, 0.8, 0.9, 0.95, 1.0)
SHOWN_BANDS = (0.0, 0.5, 0.8, 0.9, 0.99, 1.0)


def aligned(label: str, text: str) -> Iterator[tuple[str, str]]:
    """Pairs of a true and a read character on a cheapest edit path; '' stands for none."""
    for edit in Levenshtein.opcodes(label, text):
        true, read = label[edit.src_start : edit.src_end], text[edit.dest_start : edit.dest_end]
        for index in range(max(len(true), len(read))):
            yield true[index : index + 1], read[index : index + 1]


def confusions(labels: Sequence[str], readings: Sequence[Reading]) -> Counter[tuple[str, str]]:
    return Counter(
        pair
        for label, reading in zip(labels, readings, strict=True)
        for pair in aligned(label, reading.text)
    )


def accuracy_by_acceptance(
    labels: Sequence[str], readings: Sequence[Reading], shares: Sequence[float] = ACCEPTED_SHARES
) -> list[dict[str, float]]:
    """Line accuracy when only the most confident share of the lines is accepted."""
    confidence = np.array([reading.confidence for reading in readings])
    right = np.array([a == b.text for a, b in zip(labels, readings, strict=True)])
    rows = []
    for share in shares:
        threshold = np.sort(confidence)[-max(1, round(share * len(right)))]
        kept = confidence >= threshold
        rows.append(
            {
                "accepted": float(kept.mean()),
                "threshold": float(threshold),
                "line_accuracy": float(right[kept].mean()),
            }
        )
    return rows


def accuracy_by_confidence(
    labels: Sequence[str], readings: Sequence[Reading]
) -> list[dict[str, float]]:
    """For each band of confidence that has lines: their mean confidence, and their accuracy."""
    confidence = np.array([reading.confidence for reading in readings])
    right = np.array([a == b.text for a, b in zip(labels, readings, strict=True)])
    bands = band_of(readings, SHOWN_BANDS)
    return [
        {
            "from": SHOWN_BANDS[band],
            "to": SHOWN_BANDS[band + 1],
            "lines": int((bands == band).sum()),
            "confidence": float(confidence[bands == band].mean()),
            "line_accuracy": float(right[bands == band].mean()),
        }
        for band in np.unique(bands)
    ]


def score(labels: Sequence[str], readings: Sequence[Reading]) -> dict[str, Any]:
    """The figures that `fedocr evaluate` prints."""
    lengths = np.array([len(label) for label in labels])
    edits = np.array(
        [Levenshtein.distance(a, b.text) for a, b in zip(labels, readings, strict=True)]
    )
    cer = float(edits.sum() / max(lengths.sum(), 1))
    longer = np.maximum(lengths, [max(len(reading.text), 1) for reading in readings])
    pairs, totals = confusions(labels, readings), Counter("".join(labels))
    by_class = [pairs[char, char] / totals[char] for char in sorted(totals)]
    bands = accuracy_by_confidence(labels, readings)
    gaps = sum(band["lines"] * abs(band["confidence"] - band["line_accuracy"]) for band in bands)
    return {
        "lines": len(labels),
        "line_accuracy": float(np.mean(edits == 0)),
        "char_accuracy": max(0.0, 1 - cer),
        "cer": cer,
        "one_minus_ned": float(1 - np.mean(edits / longer)),
        "map": float(np.mean(np.maximum(0, 1 - edits / np.maximum(lengths, 1)))),
        "mdp": float(np.mean(by_class)) if by_class else 0.0,
        "calibration_error": gaps / len(labels),
        "acceptance": accuracy_by_acceptance(labels, readings),
        "calibration": bands,
    }


def accuracies(labels: Sequence[str], readings: Sequence[Reading]) -> dict[str, Any]:
    """The core of `score`, for tables with many rows."""
    scores = score(labels, readings)
    return {name: scores[name] for name in ("lines", "line_accuracy", "char_accuracy", "cer")}
