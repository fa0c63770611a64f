"""Settings that a Python caller gives as objects, which no recipe file can hold."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.text import clean_text
from fedocr.run.recipe import Recipe


@dataclass(frozen=True)
class Given:
    data: list[Sample] | None = None
    test: list[Sample] | None = None
    split: Any = None
    strategy: Any = None

    @classmethod
    def apart_from(cls, settings: dict[str, Any]) -> tuple["Given", dict[str, Any]]:
        """The objects among the settings, and the settings of the recipe."""
        names = [field.name for field in fields(cls)]
        objects = {
            name: settings[name]
            for name in names
            if not isinstance(settings.get(name), str | os.PathLike | None)
        }
        rest = {name: value for name, value in settings.items() if name not in objects}
        if "split" in objects and not callable(objects["split"]):
            raise UserError("split is a name, or a function of (texts, clients, rng).")
        if (strategy := objects.get("strategy")) is not None:
            if isinstance(strategy, type) or not hasattr(strategy, "aggregate_train"):
                raise UserError("strategy is a name, or an object of flwr.serverapp.strategy.")
            # FedProx acts on the clients.
            mu = getattr(strategy, "proximal_mu", None)
            rest |= {"strategy": "fedprox", "proximal_mu": mu} if mu else {"strategy": "fedavg"}
        lines = {name: _samples(name, objects[name]) for name in names[:2] if name in objects}
        return cls(**(objects | lines)), rest | {"from_python": list(objects) or None}

    def check(self, recipe: Recipe) -> None:
        if missing := [name for name in recipe.from_python or () if getattr(self, name) is None]:
            raise UserError(
                f"this run got its {' and '.join(missing)} as Python objects. Give them again, "
                "with resume=True."
            )
        swept = recipe.sweep or {}
        if clash := swept.keys() & {*(recipe.from_python or ())}:
            raise UserError(f"{min(clash)} is given as an object, so it cannot be swept too.")
        if self.strategy is not None and (swept or recipe.dp_epsilon or recipe.secure_aggregation):
            raise UserError(
                "a strategy object sees each client's update, and keeps state from run to run, so "
                "it excludes dp_epsilon, secure_aggregation and sweeps. Name a strategy instead."
            )


NOTHING = Given()


def _samples(name: str, pairs: object) -> list[Sample]:
    if not isinstance(pairs, Iterable):
        raise UserError(f"{name} is a path, or a list of (array, text) pairs.")
    samples = []
    for index, pair in enumerate(pairs):
        place = f"{name}[{index}]"
        if not isinstance(pair, tuple | list) or len(pair) not in (2, 3):
            raise UserError(f"{place} is not an (array, text) pair.")
        image, text, *group = pair
        if not isinstance(text, str):
            raise UserError(f"{place}: the text must be a str, not {type(text).__name__}.")
        owner = str(group[0]) if group else None
        samples.append(
            Sample("its image", clean_text(text), owner, place, partial(np.asarray, image))
        )
    if not samples:
        raise UserError(f"{name} holds no lines.")
    return samples
