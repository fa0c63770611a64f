"""The Python form of the training commands. Each flag is a keyword, with `_` for `-`."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from fedocr.core.terminal import note
from fedocr.run.folder import open_run
from fedocr.run.recipe import load_recipe

PathLike = str | os.PathLike[str]


def simulate(
    recipe: PathLike | None = None,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Train federatedly on simulated clients. Gives `summary.json`, and the folder as `out`.

    A recipe with a sweep gives `comparison` and `out`.
    """
    return _run("simulate_run", recipe, out, resume, overwrite, settings)


def train(
    recipe: PathLike | None = None,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Train centrally. Gives `summary.json`, and the folder as `out`."""
    return _run("train_run", recipe, out, resume, overwrite, settings)


def _run(
    kind: str,
    recipe_file: PathLike | None,
    out: PathLike | None,
    resume: bool,
    overwrite: bool,
    settings: dict[str, Any],
) -> dict[str, Any]:
    asked = load_recipe(Path(recipe_file) if recipe_file else None, settings)
    with open_run(Path(out) if out else None, asked, resume, overwrite) as (folder, recipe):
        from fedocr.simulation import runs, sweep  # Slow, so the settings are checked first.

        try:
            run = getattr(runs, kind)
            run = partial(sweep.sweep_runs, run) if recipe.sweep else run
            return run(recipe, folder, overwrite) | {"out": str(folder.path)}
        except KeyboardInterrupt:
            if folder.recipe_path.exists():
                note(f"Interrupted. To go on: --resume --out {folder.path}")
            raise
