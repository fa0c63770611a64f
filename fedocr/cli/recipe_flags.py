"""Flags made from the fields of a recipe."""

import inspect
import tomllib
import types
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click
import typer

from fedocr.core.documents import flag, read_document
from fedocr.core.errors import UserError
from fedocr.core.options import Options
from fedocr.data.options import LabelOptions, TwoSetOptions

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


def label_flags(command: Command) -> Command:
    """Give a command the flags that say how to read labels, as its one argument `labels`."""
    signature = inspect.signature(command)
    kind: type[LabelOptions] = signature.parameters["labels"].annotation

    @wraps(command)
    def run(**values: Any) -> None:
        given = {name: values.pop(name) for name in kind.model_fields}
        command(labels=read_document(kind, None, given), **values)

    parameters = [p for p in signature.parameters.values() if p.name != "labels"]
    parameters += [_parameter(name, field) for name, field in kind.model_fields.items()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run


def _parameter(name: str, field: Any) -> inspect.Parameter:
    kind, names, choices = field.annotation, [flag(name)], None
    if name == "label_format":  # In a recipe, `format` is the recipe's own version.
        names.insert(0, "--format")
    if get_origin(kind) in (Union, types.UnionType):
        kind = get_args(kind)[0]
    if name in ("boxes", "locator"):  # They are on by default, where the labels allow it.
        names = [f"{flag(name)}/{flag(f'no_{name}')}"]
    if get_origin(kind) is Literal:
        kind, choices = str, click.Choice(get_args(kind), case_sensitive=False)
    elif get_origin(kind) is dict:
        kind = list[str]
    elif field.annotation == bool | None:  # Its default may be either.
        names = [f"{flag(name)}/{flag(f'no_{name}')}"]
    text = field.description + (f" [default: {field.default}]" if field.default else "")
    panel = "Labels" if name in TwoSetOptions.model_fields else None
    option = typer.Option(
        *names, help=text, click_type=choices, show_default=False, rich_help_panel=panel
    )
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
