"""What to know about a data set before training on it, after the Ultra Light CRNN's section 2.1."""

import hashlib
import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedocr.core.boxes import LineLoader
from fedocr.core.errors import UserError
from fedocr.core.sample import Sample, label_faults

FORMAT = 1
_BANDS = {"1000+": 1000, "100-999": 100, "10-99": 10, "2-9": 2, "1": 1}
_EXAMPLES = 20


@dataclass
class Survey:
    """What one pass over a set finds. No image is kept."""

    samples: Sequence[Sample]
    characters: Counter[str] = field(default_factory=Counter)
    lengths: Counter[int] = field(default_factory=Counter)
    sizes: Counter[tuple[int, int]] = field(default_factory=Counter)
    """Images by (height, width)."""
    first_with_pixels: dict[bytes, Sample] = field(default_factory=dict)
    copies: list[tuple[bytes, Sample]] = field(default_factory=list)
    bad_images: list[dict[str, str]] = field(default_factory=list)
    suspects: list[dict[str, Any]] = field(default_factory=list)


def survey(
    samples: Sequence[Sample], recognizer: Any = None, suspects: int = 20, has_locator: bool = False
) -> Survey:
    """With a `Recognizer`, also find the labels that it most confidently disagrees with."""
    found = Survey(samples)
    load = LineLoader(recognizer.model.spec.grey if recognizer else "luma")
    for sample in samples:
        found.characters.update(sample.text)
        found.lengths[len(sample.text)] += 1
        try:
            image = load(sample)
        except UserError as error:
            found.bad_images.append({**_where(sample), "error": str(error)})
            continue
        found.sizes[image.shape[0], image.shape[1]] += 1
        digest = hashlib.blake2b(
            f"{image.shape}".encode() + image.tobytes(), digest_size=16
        ).digest()
        if digest in found.first_with_pixels:
            found.copies.append((digest, sample))
        else:
            found.first_with_pixels[digest] = sample
        if recognizer is None:
            continue
        shown = sample if has_locator else image
        if (reading := recognizer.read(shown)).text != sample.text:
            suspect = _where(sample) | {
                "reading": reading.text,
                "confidence": float(reading.confidence),
                "label_probability": float(recognizer.label_probability(shown, sample.text)),
            }
            found.suspects = likeliest_wrong([*found.suspects, suspect], suspects)
    return found


def likeliest_wrong(suspects: list[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    """A label that is merely unlikely marks a hard image; a sure other reading marks a slip."""
    return heapq.nlargest(count, suspects, lambda s: s["confidence"] - s["label_probability"])


def summarize(train: Survey, test: Survey | None = None) -> dict[str, Any]:
    report = {"train": _describe(train)}
    if test is not None:
        report |= {"test": _describe(test), "overlap": _overlap(train, test)}
    return report


def _describe(found: Survey) -> dict[str, Any]:
    bands = dict.fromkeys(_BANDS, 0)
    for count in found.characters.values():
        bands[next(name for name, least in _BANDS.items() if count >= least)] += 1
    sizes = np.repeat(np.reshape(list(found.sizes), (-1, 2)), list(found.sizes.values()), axis=0)
    heights, widths = sizes.T
    pairs = [(found.first_with_pixels[digest], copy) for digest, copy in found.copies]
    return {
        "lines": len(found.samples),
        "groups": len(_groups(found)),
        "alphabet": "".join(sorted(found.characters)),
        "character_counts": dict(found.characters.most_common()),
        "characters_by_frequency": bands,
        "lengths": {str(length): count for length, count in sorted(found.lengths.items())},
        "height": _spread(heights),
        "width": _spread(widths),
        "aspect_ratio": _spread(widths / heights),
        "taller_than": {
            str(limit): float((heights > limit).sum() / max(len(heights), 1))
            for limit in (32, 48, 64)
        },
        "duplicates": _pairs(pairs),
        "conflicting_labels": _pairs([pair for pair in pairs if pair[0].text != pair[1].text]),
        "bad_images": found.bad_images,
        "bad_labels": [
            {**_where(sample), "error": error} for sample, error in label_faults(found.samples)
        ],
        "suspects": found.suspects,
    }


def _overlap(train: Survey, test: Survey) -> dict[str, Any]:
    unseen = set(test.characters) - set(train.characters)
    known = train.first_with_pixels
    images = [*test.first_with_pixels.items(), *test.copies]
    return {
        "test_only_characters": "".join(sorted(unseen)),
        "lines_with_test_only_characters": sum(not unseen.isdisjoint(s.text) for s in test.samples),
        "duplicates": _pairs([(known[digest], s) for digest, s in images if digest in known]),
        "shared_groups": len(_groups(train) & _groups(test)),
    }


def _groups(found: Survey) -> set[str]:
    return {sample.group for sample in found.samples if sample.group}


def _spread(values: np.ndarray) -> dict[str, float] | None:
    if not len(values):
        return None
    points = np.percentile(values, [0, 50, 100]).round(2).tolist()
    return dict(zip(("min", "median", "max"), points, strict=True))


def _pairs(pairs: list[tuple[Sample, Sample]]) -> dict[str, Any]:
    return {"count": len(pairs), "examples": [list(map(_where, p)) for p in pairs[:_EXAMPLES]]}


def _where(sample: Sample) -> dict[str, Any]:
    return {"origin": sample.origin or sample.path, "path": sample.path, "text": sample.text}
