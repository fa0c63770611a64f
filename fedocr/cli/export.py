"""`fedocr export`."""

from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import app
from fedocr.cli.options import Model, Overwrite
from fedocr.core.terminal import note
from fedocr.export import EXPORTERS, exporter_for

_OUT = f"The file to write: {', '.join(EXPORTERS)}. A .json is written beside it."
_CONFIDENCE = "For .onnx: add the confidence as a last output."


@app.command()
def export(
    model: Model,
    out: Annotated[Path, typer.Option(help=_OUT)],
    overwrite: Overwrite = False,
    confidence: Annotated[bool, typer.Option("--confidence", help=_CONFIDENCE)] = False,
) -> None:
    """Write a model in a form that runs without fedocr."""
    flags = ["confidence"] * confidence
    *files, sidecar = exporter_for(out, *flags).write(model, out, overwrite)
    note(f"Wrote {', '.join(map(str, files))} and {sidecar}")
