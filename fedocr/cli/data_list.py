"""`fedocr data list`: the labels exactly as every other command will see them."""

import json
from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import data_app


@data_app.command("list")
def list_labels(
    data: Annotated[Path, typer.Argument(help="A label file or its folder.")],
    encoding: Annotated[
        str | None, typer.Option(help="The label file's encoding, such as cp1252 or gbk.")
    ] = None,
) -> None:
    """Print each line's path, text and group as JSON Lines."""
    from fedocr.data.labels import read_labels

    for sample in read_labels(data, encoding):  # Not print_json, which flushes every line.
        print(json.dumps({"path": sample.path, "text": sample.text, "group": sample.group}))
