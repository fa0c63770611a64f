"""Registries name their classes as text, so that a line adds one, and none loads until needed."""

from importlib import import_module
from typing import Any


def load_class(package: str | None, name: str) -> Any:
    """`name` is `module:Class`, within the package."""
    module, attribute = name.split(":")
    return getattr(import_module(f".{module}", package), attribute)
