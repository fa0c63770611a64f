"""Flags that several commands share, and flags made from a recipe's fields."""

import inspect
import re
import tomllib
import types
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click
import typer

from fedocr.documents import flag
from fedocr.errors import UserError
from fedocr.options import Options

Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A .fedocr model file.")]
Data = Annotated[Path, typer.Option(help="Labelled lines: a label file or its folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Encoding = Annotated[
    str | None, typer.Option(help="The label file's encoding, if it is ambiguous.")
]
SkipBad = Annotated[bool, typer.Option("--skip-bad", help="Leave out unreadable images.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is at --out.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")]
RunOut = Annotated[
    Path | None, typer.Option(help="The run's folder. By default a new one in runs/.")
]
RecipeFile = Annotated[
    Path | None, typer.Argument(metavar="[RECIPE.toml]", help="Settings in a file. Flags win.")
]
Beam = Annotated[int | None, typer.Option(help="Search with a beam of this width.")]
Pattern = Annotated[
    str | None, typer.Option(help="Read only text that fits this regular expression.")
]
Words = Annotated[Path | None, typer.Option(help="Read only the lines of this word list.")]

Command = Callable[..., None]


def recipe_flags(*groups: type[Options]) -> Callable[[Command], Command]:
    """Give a command a flag for each field. Its `**settings` gets those that the user set."""
    fields = {name: field for group in groups for name, field in group.model_fields.items()}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**values: Any) -> None:
            for name, field in fields.items():
                if values[name] is None or values[name] == []:
                    del values[name]
                elif get_origin(field.annotation) is dict:
                    values[name] = dict(_pair(name, item) for item in values[name])
            command(**values)

        own = inspect.signature(command).parameters.values()
        parameters = [p for p in own if p.kind is not p.VAR_KEYWORD]
        parameters += [_parameter(name, field) for name, field in fields.items()]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


def _parameter(name: str, field: Any) -> inspect.Parameter:
    kind, names, choices = field.annotation, flag(name), None
    if get_origin(kind) in (Union, types.UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) is Literal:
        kind, choices = str, click.Choice(get_args(kind), case_sensitive=False)
    elif get_origin(kind) is dict:
        kind = list[str]
    text = field.description + (f" [default: {field.default}]" if field.default else "")
    option = typer.Option(names, help=text, click_type=choices, show_default=False)
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _pair(name: str, item: str) -> tuple[str, Any]:
    key, equals, text = item.partition("=")
    if not equals:
        raise UserError(f"{flag(name)} takes NAME=VALUE, not {item!r}.")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key, text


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
