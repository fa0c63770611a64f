"""`fedocr read`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import app
from fedocr.cli.options import Beam, Corrector, Json, Model, Pattern, Words
from fedocr.core.errors import UserError
from fedocr.core.terminal import note, print_json, printable


@app.command()
def read(
    model: Model,
    images: Annotated[list[Path], typer.Argument(help="Images of lines or frames, or folders.")],
    as_json: Json = False,
    beam: Beam = None,
    pattern: Pattern = None,
    words: Words = None,
    corrector: Corrector = True,
) -> None:
    """Read images, and print each one's path, text and confidence."""
    from fedocr.core.images import find_images
    from fedocr.runtime.recognizer import Recognizer

    recognizer = Recognizer.load(
        model, beam=beam, pattern=pattern, words=words, corrector=corrector
    )
    found = failed = 0
    for path in find_images(images):
        found += 1
        try:
            reading = recognizer.read(path)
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
