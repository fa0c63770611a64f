"""`fedocr export`."""

from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import app
from fedocr.cli.options import Model, Overwrite
from fedocr.core.terminal import note
from fedocr.export import EXPORTERS, exporter_for

_OUT = f"The file to write: {', '.join(EXPORTERS)}. A .json is written beside it."


@app.command()
def export(
    model: Model, out: Annotated[Path, typer.Option(help=_OUT)], overwrite: Overwrite = False
) -> None:
    """Write a model in a form that runs without fedocr."""
    *files, sidecar = exporter_for(out).write(model, out, overwrite)
    note(f"Wrote {', '.join(map(str, files))} and {sidecar}")
