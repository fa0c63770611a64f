"""`fedocr data check`: a data set's alphabet, lengths, sizes, leaks and faults."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from fedocr.cli.app import data_app
from fedocr.cli.options import Json, Overwrite
from fedocr.cli.recipe_flags import label_flags
from fedocr.core.errors import UserError
from fedocr.core.files import (
    holds,
    refuse_existing,
    refuse_foreign,
    together,
    write_atomic,
    write_json,
)
from fedocr.core.terminal import note, print_json, printable
from fedocr.data.options import TwoSetOptions


@data_app.command()
@label_flags
def check(
    labels: TwoSetOptions,
    source: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="A label file or its folder.")
    ] = None,
    data: Annotated[Path | None, typer.Option(help="The same as DATA.")] = None,
    test: Annotated[Path | None, typer.Option(help="A test set to compare it with.")] = None,
    model: Annotated[
        Path | None, typer.Option(help="List the labels that this model finds likeliest wrong.")
    ] = None,
    suspects: Annotated[int, typer.Option(min=1, help="How many of those to list.")] = 20,
    out: Annotated[Path | None, typer.Option(help="A folder for check.png and check.json.")] = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Analyse a data set, and report every image and label that training would refuse."""
    import fedocr
    from fedocr.data.check import FORMAT, summarize, survey
    from fedocr.data.labels import read_labels, read_second_set

    if (source and data) or not (data := data or source):
        raise UserError("Name the data once: fedocr data check DATA [--test DATA].")
    if out:
        from fedocr.data.check_plots import plot_surveys

        is_ours = holds(out / "check.json", re.compile(rb'{\n  "format": \d+,\n  "train": {').match)
        for name in ("check.png", "check.json"):
            refuse_existing(out / name, overwrite)
            refuse_foreign(out / name, lambda _: is_ours)
    sets = {"train": read_labels(data, options=labels)}
    if test:
        sets["test"] = read_second_set(test, labels)
    recognizer = fedocr.Recognizer.load(model) if model else None
    has_locator = bool(recognizer and recognizer.model.locator)
    surveys = {
        name: survey(samples, recognizer, suspects, has_locator) for name, samples in sets.items()
    }
    report = summarize(surveys["train"], surveys.get("test"))
    versioned = {"format": FORMAT} | report
    if as_json:
        print_json(versioned)
    else:
        for name, part in report.items():
            print(name)
            for title, value in _overlap_rows(part) if name == "overlap" else _rows(part, model):
                print(f"  {title:<22}{printable(value)}")
    if out:
        with together():
            write_json(out / "check.json", versioned)
            write_atomic(out / "check.png", plot_surveys(surveys))
        note(f"Plots: {out / 'check.png'}")
    faults = []
    if bad := [image for found in surveys.values() for image in found.bad_images]:
        faults.append(f"{len(bad)} of the images cannot be read. The first: {bad[0]['error']}")
    if bad := report["train"]["bad_labels"]:
        faults.append(f"{len(bad)} of the labels cannot be learned. The first: {bad[0]['error']}")
    if faults:
        raise UserError("\n".join(faults))


def _rows(part: dict[str, Any], model: Path | None) -> Iterator[tuple[str, object]]:
    counts = part["character_counts"]
    yield "lines", part["lines"]
    yield "groups", part["groups"]
    yield "alphabet", f"{len(counts)} characters: {_shorten(part['alphabet'])}"
    bands = part["characters_by_frequency"].items()
    yield "times seen", ", ".join(f"{band}: {n} ({n / len(counts):.0%})" for band, n in bands)
    yield "rarest", ", ".join(f"{char!r} {n}" for char, n in list(counts.items())[:-11:-1])
    yield "lengths", ", ".join(f"{length}: {n}" for length, n in part["lengths"].items())
    for name in ("height", "width", "aspect_ratio"):
        if part[name]:
            spread = "{min:g} to {max:g}, median {median:g}".format(**part[name])
            yield name.replace("_", " "), spread
    yield "taller than", ", ".join(f"{h} px: {s:.1%}" for h, s in part["taller_than"].items())
    yield from _pair_rows("duplicate images", part["duplicates"])
    yield from _pair_rows("conflicting labels", part["conflicting_labels"])
    yield "bad images", len(part["bad_images"])
    yield from (("", image["error"]) for image in part["bad_images"])
    yield "bad labels", len(part["bad_labels"])
    yield from (("", label["error"]) for label in part["bad_labels"])
    if model:
        yield "likeliest wrong", len(part["suspects"])
        row = "{origin}: {text!r} reads as {reading!r} ({confidence:.2f}) in {path}"
        yield from (("", row.format(**suspect)) for suspect in part["suspects"])


def _overlap_rows(part: dict[str, Any]) -> Iterator[tuple[str, object]]:
    unseen, lines = part["test_only_characters"], part["lines_with_test_only_characters"]
    yield "only in the test set", f"{len(unseen)} characters, in {lines} lines {_shorten(unseen)}"
    yield from _pair_rows("duplicates in both", part["duplicates"])
    yield "groups in both", part["shared_groups"]


def _pair_rows(title: str, pairs: dict[str, Any]) -> Iterator[tuple[str, object]]:
    yield title, pairs["count"]
    for pair in pairs["examples"][:5]:
        yield "", " = ".join("{origin} {text!r}".format(**line) for line in pair)


def _shorten(characters: str) -> str:
    return characters if len(characters) <= 120 else f"{characters[:120]}..."
