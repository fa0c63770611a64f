"""Flags that several commands share."""

import re
from pathlib import Path
from typing import Annotated

import typer

from fedocr.core.errors import UserError
from fedocr.runtime.bases import names_base, shipped_path


def model_path(name: Path) -> Path:
    """So that a command can treat a base as the file that it is."""
    return shipped_path(str(name)) if names_base(name) else name


Model = Annotated[
    Path,
    typer.Argument(metavar="MODEL", help="A .fedocr file, digits or latin.", callback=model_path),
]
Data = Annotated[Path, typer.Option(help="Labelled lines: a label file or its folder.")]
SomeData = Annotated[Path | None, typer.Option(help="Labelled lines: a label file or its folder.")]
Pictures = Annotated[
    Path | None, typer.Option(help="Pictures without labels: a folder or a list of them.")
]
TeacherFile = Annotated[
    Path | None, typer.Option(help="A .onnx or .fedocr recognizer that helps to label those.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Encoding = Annotated[
    str | None, typer.Option(help="The label file's encoding, such as cp1252, if it is ambiguous.")
]
SkipBad = Annotated[bool, typer.Option("--skip-bad", help="Leave out unreadable images.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what fedocr wrote at --out.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")]
RunOut = Annotated[
    Path | None, typer.Option(help="The run's folder. By default a new one in runs/.")
]
RecipeFile = Annotated[
    Path | None, typer.Argument(metavar="[RECIPE.toml]", help="Settings in a file. Flags win.")
]
Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")
]
Threads = Annotated[int | None, typer.Option(min=1, max=64, help="Cores to train on.")]
Beam = Annotated[int | None, typer.Option(help="Search with a beam of this width.")]
Pattern = Annotated[
    str | None, typer.Option(help="Read only text that fits this regular expression.")
]
Words = Annotated[Path | None, typer.Option(help="Read only the lines of this word list.")]
Corrector = Annotated[bool, typer.Option(help="Whether SqueezedText uses its corrector.")]


def length_range(text: str) -> tuple[int, int]:
    bounds = re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", text)
    if not bounds or not 1 <= int(bounds[1]) <= int(bounds[2] or bounds[1]):
        raise UserError(f"--length {text} is not a number or a range. Write 8, or 4-8.")
    return int(bounds[1]), int(bounds[2] or bounds[1])


def number_range(name: str, text: str, least: float, most: float) -> tuple[float, float]:
    bounds = re.fullmatch(r"(\d*\.?\d+)(?:-(\d*\.?\d+))?", text)
    if not bounds or not least <= float(bounds[1]) <= float(bounds[2] or bounds[1]) <= most:
        raise UserError(f"{name} {text} is not a number or a LOW-HIGH range within {least}-{most}.")
    return float(bounds[1]), float(bounds[2] or bounds[1])
