"""`fedocr data list`: the labels exactly as every other command will see them."""

import json
from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import data_app
from fedocr.cli.recipe_flags import label_flags
from fedocr.data.options import LabelOptions


@data_app.command("list")
@label_flags
def list_labels(
    labels: LabelOptions,
    data: Annotated[Path, typer.Argument(help="A label file or its folder.")],
) -> None:
    """Print each line's path, text, group and any box as JSON Lines."""
    from fedocr.data.labels import read_labels

    for sample in read_labels(data, options=labels):  # Not print_json, which flushes every line.
        line = {"path": sample.path, "text": sample.text, "group": sample.group}
        print(json.dumps(line | {"box": sample.box} if sample.box else line))
