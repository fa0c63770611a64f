"""A run's output folder."""

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from fedocr.core.documents import flag, to_toml
from fedocr.core.errors import UserError
from fedocr.core.files import exclusive, write_atomic
from fedocr.report.comparison import FILES as COMPARISON_FILES
from fedocr.run.options import PLACEMENT
from fedocr.run.recipe import Recipe, load_recipe
from fedocr.run.state import RunState

MAY_CHANGE_ON_RESUME = {*PLACEMENT, "baselines"}
OUTPUTS = (
    "model.fedocr",
    "summary.json",
    "report.html",
    "rounds.jsonl",
    "checkpoint.npz",
    "given.toml",
    *COMPARISON_FILES,
)
OUTPUT_FOLDERS = ("samples", "release", "residuals", "sweep")


@dataclass(frozen=True)
class RunFolder:
    path: Path
    given: Recipe | None = None
    """The settings as the user gave them."""

    @property
    def residuals(self) -> Path:
        return self.path / "residuals"

    @property
    def recipe_path(self) -> Path:
        return self.path / "recipe.toml"

    def save_recipe(self, recipe: Recipe) -> None:
        if not self.recipe_path.exists():
            if self.given:
                write_atomic(self.path / "given.toml", to_toml(self.given, only_given=True))
            write_atomic(self.recipe_path, recipe.to_toml())

    def save_sweep(self, recipe: Recipe) -> None:
        """Each of a sweep's runs fills in its own defaults."""
        if not self.recipe_path.exists():
            write_atomic(self.recipe_path, to_toml(recipe, only_given=True))

    def load_state(self) -> RunState | None:
        checkpoint = self.path / "checkpoint.npz"
        return RunState.load(checkpoint) if checkpoint.exists() else None

    def save_state(self, state: RunState) -> None:
        state.save(self.path / "checkpoint.npz")
        self.save_history(state)

    def save_history(self, state: RunState) -> None:
        write_atomic(
            self.path / "rounds.jsonl", "".join(json.dumps(r) + "\n" for r in state.history)
        )

    def clear(self) -> None:
        """Remove an earlier run's outputs, and nothing else."""
        if self.recipe_path.exists():
            for name in OUTPUT_FOLDERS:
                shutil.rmtree(self.path / name, ignore_errors=True)
        for name in (*OUTPUTS, self.recipe_path.name):
            (self.path / name).unlink(missing_ok=True)


def default_folder() -> Path:
    return Path("runs", datetime.now().strftime("%Y%m%d-%H%M%S"))


@contextmanager
def open_run(
    out: Path | None, recipe: Recipe, resume: bool, overwrite: bool
) -> Iterator[tuple[RunFolder, Recipe]]:
    """Lock the folder, and give the recipe to follow: on a resume, the run's own.

    With `overwrite`, the caller clears the folder once it knows that its input is good.
    """
    if resume and (overwrite or out is None):
        raise UserError("--resume needs the run's folder as --out, and excludes --overwrite.")
    folder = RunFolder(out or default_folder(), recipe)
    if folder.path.exists() and not folder.path.is_dir():
        raise UserError(f"{folder.path} is a file. --out names a folder.")
    is_new = not folder.path.exists()
    folder.path.mkdir(parents=True, exist_ok=True)
    refusal = f"another run is writing to {folder.path}. Choose another --out."
    with ExitStack() as afterwards, exclusive(folder.path / ".lock", refusal):
        if is_new:
            afterwards.callback(_remove_unless_begun, folder)
        if resume and folder.recipe_path.exists():
            recipe = _resumed_recipe(folder, recipe)
        elif not overwrite and any(
            (folder.path / name).exists() for name in (*OUTPUTS, *OUTPUT_FOLDERS, "recipe.toml")
        ):
            raise UserError(
                f"{folder.path} already holds a run. Add --resume to go on with it or --overwrite "
                "to replace it, or choose another --out."
            )
        yield folder, recipe


def _remove_unless_begun(folder: RunFolder) -> None:
    if not folder.recipe_path.exists():
        shutil.rmtree(folder.path, ignore_errors=True)


def _resumed_recipe(folder: RunFolder, asked: Recipe) -> Recipe:
    stored = load_recipe(folder.recipe_path, {})
    for name in sorted(asked.model_fields_set - MAY_CHANGE_ON_RESUME):
        was, wanted = getattr(stored, name), getattr(asked, name)
        if isinstance(wanted, dict) and name != "sweep":  # Defaults may have added entries.
            wanted = was | wanted
        if was != wanted and not (isinstance(wanted, str) and was == wanted.lower()):
            raise UserError(
                f"{flag(name)} is {wanted}, but the run in {folder.path} has {was}. A run resumes "
                "with its own settings. To train further, start a new one with --init."
            )
    changed = asked.model_fields_set & MAY_CHANGE_ON_RESUME
    if "engine" in changed:  # A cluster is used again only if it is named again.
        changed.add("ray_address")
    return stored.model_copy(update={name: getattr(asked, name) for name in changed})
