"""`fedocr read`."""

import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import app
from fedocr.cli.options import Beam, Corrector, Json, Model, Pattern, Words
from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.terminal import note, print_json, printable

STANDARD_INPUT = Path("-")


@app.command()
def read(
    model: Model,
    images: Annotated[
        list[Path], typer.Argument(help="Lines or frames, folders, or - for standard input.")
    ],
    as_json: Json = False,
    beam: Beam = None,
    pattern: Pattern = None,
    words: Words = None,
    corrector: Corrector = True,
    encoding: Annotated[
        str | None, typer.Option(help="The word list's encoding, such as cp1252.")
    ] = None,
) -> None:
    """Read images, and print each one's path, text and confidence."""
    from fedocr.runtime.recognizer import Recognizer

    recognizer = Recognizer.load(
        model, beam=beam, pattern=pattern, words=words, corrector=corrector, encoding=encoding
    )
    found = failed = 0
    for path, image in _sources(images):
        found += 1
        try:
            reading = recognizer.read(image)
        except UserError as error:
            failed += 1
            note(f"error: {error}")
            continue
        if as_json:
            found_there = {name: x for name, x in asdict(reading).items() if x is not None}
            box = {"box": reading.box} if recognizer.model.locator else {}
            print_json({"path": str(path)} | found_there | box)
        else:
            print(printable(path), printable(reading.text), f"{reading.confidence:.3f}", sep="\t")
    if not found:
        raise UserError(f"there are no images in {', '.join(map(str, images))}.")
    if failed:
        raise UserError(f"{failed} of {found} images could not be read.")


def _sources(names: list[Path]) -> Iterator[tuple[str, Path | Sample]]:
    from fedocr.core.decoding import read_stream
    from fedocr.core.images import find_images

    if names.count(STANDARD_INPUT) > 1:
        raise UserError("standard input holds one image. Give - once.")
    for name in names:
        if name != STANDARD_INPUT:
            yield from ((str(path), path) for path in find_images([name]))
        elif sys.stdin is None or sys.stdin.isatty():
            raise UserError("- reads an image from standard input. Pipe one in, or name its file.")
        else:
            yield "-", Sample("standard input", "", fetch=lambda: read_stream(sys.stdin.buffer))
