"""Labels in the names of image files."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from fedocr.core.errors import UserError
from fedocr.core.paths import readable_name
from fedocr.core.sample import Sample
from fedocr.data.formats.boxes import around
from fedocr.data.formats.fields import Found
from fedocr.data.formats.shapes import lies_within

_CCPD = re.compile(r"\d+-\d+_\d+-[\d&_]+-(\d+(?:[&_]\d+){7})-(\d+(?:_\d+){6,7})-\d+-\d+")
_PROVINCES = "皖沪津渝冀晋蒙辽吉黑苏浙京闽赣鲁豫鄂湘粤桂琼川贵云藏陕甘青宁新警学"
_PLATE_CHARACTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ0123456789"
_PATTERNS = (r"^\d+_([^_]+)_\d+$", r"^(.+)_\d+$", r"^\d+_(.+)$", r"^([^_]+)_", r"(.+)")
_ID = re.compile(r"[0-9a-f]{12,}|[0-9a-f-]{36}|.{33,}", re.IGNORECASE)
# Roboflow's names, IAM's, and the start of a UUID.
_WHOLE_ID = re.compile(r".*\.rf\.[0-9a-f]{32}|[a-r]\d\d-\d{3}[a-z]?(-\d\d)+|[0-9a-f]{8}")


def are_ccpd(images: Sequence[str]) -> bool:
    return sum(bool(_CCPD.match(_stem(image))) for image in images) > len(images) / 2


def read_ccpd(images: Sequence[str]) -> Found:
    samples = []
    for image in images:
        match = _CCPD.match(_stem(image))
        province, *rest = map(int, match[2].split("_")) if match else [99]
        if not match or province >= len(_PROVINCES) or max(rest) >= len(_PLATE_CHARACTERS):
            raise UserError(
                f"{image}: this name holds no CCPD plate. Move it away, as all of ccpd_np."
            )
        text = _PROVINCES[province] + "".join(_PLATE_CHARACTERS[index] for index in rest)
        corners = [int(number) for number in re.split("[&_]", match[1])]  # From the bottom right.
        samples.append(Sample(image, text, box=around(corners[4:] + corners[:4], ordered=True)))
    if all(lies_within(sample.box or (), sample.path) for sample in samples[:20]):
        return Found("ccpd", samples)
    return Found("ccpd", [Sample(sample.path, sample.text) for sample in samples])


def read_names(images: Sequence[str], pattern: str | None) -> Found:
    """The label is the group named `text`, or else the first one, or else the whole match."""
    search, samples = re.compile(pattern or "(.+)").search, []
    for image in images:
        match = search(_stem(image)) or search(readable_name(PurePath(image).name))
        if not match:
            raise UserError(
                f"{image}: --name-pattern '{pattern}' does not fit this name. "
                "Change the pattern, or move the image away."
            )
        named = match.re.groupindex
        others = (n for n in range(1, match.re.groups + 1) if n != named.get("group"))
        text = match[named.get("text") or next(others, 0)]
        samples.append(Sample(image, text or "", match.groupdict().get("group")))
    return Found("names", samples)


def likely_pattern(images: Sequence[str]) -> str | None:
    """A pattern under which the names differ as labels do, and not as a counter or an id does."""
    stems = [_stem(image) for image in images[:: len(images) // 500 + 1]]
    for pattern in () if all(map(_WHOLE_ID.fullmatch, stems)) else _PATTERNS:
        parts = [match[1] for stem in stems if (match := re.search(pattern, stem))]
        if len(parts) < len(stems) or sum(bool(_ID.fullmatch(p)) for p in parts) > len(parts) / 2:
            continue
        words = {re.sub(r"[\d\W_]+", "", part) for part in parts}
        varied = len(words) > max(1, min(len(parts) / 2, 30))
        if varied and sum(map(len, parts)) >= 3 * len(parts):
            return pattern
    return None


def name_text(image: str, pattern: str | None) -> str:
    match = re.search(pattern or "(.+)", _stem(image))
    return match[1] if match else ""


def offer(images: Sequence[str]) -> str:
    """A sentence for an error message."""
    if not images:
        return ""
    pattern, name = likely_pattern(images), PurePath(images[0]).name
    lead = "The file names look like labels:" if pattern else "If the file names hold the labels,"
    for each in (pattern,) if pattern else _PATTERNS:
        if match := re.search(each, _stem(images[0])):
            return f" {lead} --name-pattern '{each}' reads {name} as {match[1]!r}."
    return ""


def _stem(image: str) -> str:
    return readable_name(PurePath(image).stem)
