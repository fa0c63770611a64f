"""Flags made from the fields of a recipe."""

import inspect
import tomllib
import types
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click
import typer

from fedocr.core.documents import flag
from fedocr.core.errors import UserError
from fedocr.core.options import Options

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
