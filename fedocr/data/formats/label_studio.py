"""Label Studio's exports: JSON, and the flat JSON-MIN and CSV."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.paths import is_image_name
from fedocr.core.terminal import note
from fedocr.data.formats.boxes import Box, around, turned, upright
from fedocr.data.formats.fields import Found, choose_columns, column_key
from fedocr.data.formats.finder import Locator, image_size
from fedocr.data.formats.shapes import Picture, Shape, expecting, read_shapes
from fedocr.data.options import LabelOptions

Entry = dict[str, Any]


def is_task(entry: Any) -> bool:
    return (
        isinstance(entry, dict)
        and isinstance(entry.get("data"), dict)
        and any(key in entry for key in ("annotations", "completions", "predictions"))
    )


def is_flat_export(names: Iterable[str]) -> bool:
    return {"annotationid", "annotator"} <= set(map(column_key, names))


def has_regions(entry: Entry) -> bool:
    """JSON-MIN that has lost its annotator is known by its addresses and lists of regions."""
    values = entry.values()
    served = any(str(value).startswith(("/data/upload/", "/data/local-files")) for value in values)
    return served and any(isinstance(v, list) and v and _is_drawn(v[0]) for v in values)


def read_label_studio(
    entries: Iterable[tuple[str, Entry]], file: Path, options: LabelOptions
) -> Found:
    """Each entry comes with its origin."""
    locate, pictures, doubled = Locator(file), [], 0
    for origin, entry in entries:
        with expecting("label-studio", origin):
            data = entry["data"] if is_task(entry) else entry
            path = locate(*_spellings(data, options, origin))
            if is_task(entry):
                done = entry.get("annotations") or entry.get("completions") or []
                done = [
                    each for each in done if each.get("result") and not each.get("was_cancelled")
                ]
                done.sort(key=lambda a: (bool(a.get("ground_truth")), a.get("updated_at") or ""))
                doubled += len(done) > 1
                shapes = list(_regions(done[-1]["result"], path, options, origin)) if done else []
            else:
                shapes = _flat_regions(entry, path, options, origin)
            group = choose_columns(list(data), (None, None, options.group_column), origin).group
            owner = None if group is None else str(list(data.values())[group] or "") or None
            pictures.append(Picture(path, origin, shapes, owner))
    if doubled:
        note(f"{file}: {doubled} tasks have several annotations. The ground truth or last counts.")
    return read_shapes("label-studio", pictures, file, options)


def _spellings(data: Entry, options: LabelOptions, origin: str) -> list[str]:
    values = list(data.values())
    if options.path_column:
        column = choose_columns(list(data), (options.path_column, None, None), origin).path
        values = [values[column or 0]]
    for value in values:
        if isinstance(value, str):
            for address in (value, value.partition("?")[0]):  # A signed address ends in a query.
                if is_image_name(address):
                    path = unquote(re.sub(r"^.*[?&]d=|^\w+://[^/]*", "", address))
                    # An upload gets a random prefix, which the user's own copy lacks.
                    return [path, re.sub(r"(?<=/)[0-9a-f]{8}-(?=[^/]+$)", "", path)]
    raise UserError(f"{origin}: this Label Studio task names no image. Use --path-column.")


def _regions(
    results: list[Entry], path: str, options: LabelOptions, origin: str
) -> Iterator[Shape]:
    """The box, class and text of one region are separate results that share an id."""
    fields = {r.get("from_name") or "" for r in results if r.get("type") == "textarea"}
    field = options.text_column
    if not field and len(fields) > 1:
        column = choose_columns(names := sorted(fields), (None, None, None), origin).text
        if column is None:
            raise UserError(
                f"{origin}: this Label Studio task has the text fields {', '.join(names)}. "
                "Choose one with --text-column."
            )
        field = names[column]
    regions: dict[Any, Entry] = defaultdict(dict)
    for index, result in enumerate(results):
        if "value" in result and not (
            field and result.get("type") == "textarea" and result.get("from_name") != field
        ):
            regions[result.get("id", index)] |= result | result["value"]
    drawn = [region for region in regions.values() if _is_drawn(region)]
    loose = [r["text"] for r in regions.values() if "text" in r and not _is_drawn(r)]
    if loose and not any("text" in region for region in drawn):
        text = _one_text([each for texts in loose for each in _listed(texts)], origin)
        yield Shape(_box(drawn[0], path) if len(drawn) == 1 else None, text)
        return
    for region in drawn:
        yield Shape(_box(region, path), _one_text(region.get("text"), origin), _class(region))


def _flat_regions(entry: Entry, path: str, options: LabelOptions, origin: str) -> list[Shape]:
    values = {name: _parsed(value) for name, value in entry.items()}
    drawn = [
        value
        for value in values.values()
        if isinstance(value, list) and value and all(map(_is_drawn, value))
    ]
    plain = [name for name, value in values.items() if not any(value is each for each in drawn)]
    column = choose_columns(plain, (None, options.text_column, None), origin).text
    unnamed = column is None or (plain[column] in ("label", "labels") and not options.text_column)
    if unnamed and "answer" in plain:  # As Label Studio's templates call a text area.
        column = plain.index("answer")
    texts = [] if column is None else _listed(values[plain[column]])
    regions = max(drawn, key=lambda each: (len(each), bool(_class(each[0]))), default=[])
    if not texts:
        return [Shape(_box(region, path), None, _class(region)) for region in regions]
    if len(texts) == 1 and len(regions) <= 1:
        return [Shape(_box(regions[0], path) if regions else None, _one_text(texts[0], origin))]
    if len(texts) != len(regions):
        raise UserError(
            f"{origin}: this Label Studio export has {len(texts)} texts for {len(regions)} boxes, "
            "and does not say which belong together. Export as JSON, with one text for each box."
        )
    return [
        Shape(_box(region, path), _one_text(text, origin))
        for region, text in zip(regions, texts, strict=True)
    ]


def _parsed(value: Any) -> Any:
    """A CSV cell holds JSON where there are several values."""
    if isinstance(value, str) and re.match(r'\[\s*["{\[]|\{"', value):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            return value
    return value


def _listed(value: Any) -> list[Any]:
    if isinstance(value, dict):
        value = value["text"]
    return value if isinstance(value, list) else [] if value in (None, "") else [value]


def _one_text(value: Any, origin: str) -> str | None:
    texts = _listed(value)
    if len(texts) > 1:
        raise UserError(
            f"{origin}: Label Studio has several texts for one region, {str(texts)[:80]}. "
            "Keep one, or draw a box for each."
        )
    return str(texts[0]) if texts else None


def _is_drawn(region: Any) -> bool:
    return isinstance(region, dict) and ("points" in region or {"x", "width"} <= region.keys())


def _class(region: Entry) -> str:
    names = region.get("labels") or region.get("rectanglelabels") or region.get("polygonlabels")
    return str(names[0]) if names else ""


def _box(region: Entry, path: str) -> Box | None:
    """Coordinates are percentages, and a rectangle turns about its top left corner."""
    size = (region.get("original_width"), region.get("original_height"))
    # A missing image is reported when it is loaded. Until then any size keeps its boxes apart.
    scale = np.array(size if all(size) else image_size(path) or (100, 100), float) / 100
    if "points" in region:
        return around((np.array(region["points"], float) * scale).round(2))
    sides = np.array([[region["x"], region["y"]], [region["width"], region["height"]]], float)
    x, y, width, height = (sides * scale).ravel().tolist()
    box = turned(upright(x, y, width, height), float(region.get("rotation") or 0), (x, y))
    return tuple(round(number, 2) for number in box)
