"""`fedocr explain`."""

from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import app
from fedocr.cli.options import Corrector, Model, Overwrite
from fedocr.core.errors import UserError
from fedocr.core.files import refuse_existing, write_atomic
from fedocr.core.terminal import note, printable


@app.command()
def explain(
    model: Model,
    image: Annotated[Path, typer.Argument(help="An image of one line, or a frame.")],
    out: Annotated[Path, typer.Option(help="The .png file to write.")],
    corrector: Corrector = True,
    overwrite: Overwrite = False,
) -> None:
    """Draw how a model comes to its reading of an image."""
    from fedocr import explain as pictures
    from fedocr.runtime.recognizer import Recognizer

    if out.suffix.lower() != ".png":
        raise UserError(f"--out must end in .png, not {out.name!r}.")
    recognizer = Recognizer.load(model, corrector=corrector)
    if out.exists() and image.exists() and out.samefile(image):
        raise UserError("--out is the image itself, which would be lost. Choose another.")
    refuse_existing(out, overwrite, [model])
    reading, picture = pictures.explain(recognizer, image)
    write_atomic(out, picture)
    print(printable(image), printable(reading.text), f"{reading.confidence:.3f}", sep="\t")
    note(f"Wrote {out}")
