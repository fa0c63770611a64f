"""A run's output folder."""

import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from fedocr.core.documents import flag, to_toml
from fedocr.core.errors import UserError
from fedocr.core.files import copy_name, exclusive, identity, together, write_atomic
from fedocr.core.terminal import note
from fedocr.core.written import OutputFolder, Outputs
from fedocr.data.options import TwoSetOptions
from fedocr.privacy.ledger import FILE_NAME as LEDGER
from fedocr.report.comparison import FILES as COMPARISON_FILES
from fedocr.report.public import FILE_NAME as PUBLIC_REPORT
from fedocr.run.earlier import RESULTS, VARIANTS, run_files
from fedocr.run.options import PLACEMENT
from fedocr.run.recipe import RELEASED_DEFAULTS, Recipe, load_recipe
from fedocr.training.state import RunState

# The checkpoint's fingerprint shows whether other label flags give other labels.
MAY_CHANGE_ON_RESUME = {*PLACEMENT, "alone", "personal", "baselines", *TwoSetOptions.model_fields}
SETTINGS = ("given.toml", "recipe.toml")
OUTPUT_FOLDERS = ("samples", "release", "sweep")
RUN = Outputs(
    "run",
    run_files,
    top_names=(*SETTINGS, *RESULTS, PUBLIC_REPORT, *COMPARISON_FILES, *OUTPUT_FOLDERS),
    changing=("checkpoint.npz", "rounds.jsonl", *COMPARISON_FILES),
)


@dataclass(frozen=True)
class RunFolder:
    """While it is open, all that is written into it through `core/files.py` is recorded."""

    path: Path
    given: Recipe | None = None
    """The settings as the user gave them."""
    recipe_file: Path | None = None
    """The file that they came from."""

    @cached_property
    def written(self) -> OutputFolder:
        return OutputFolder(self.path, RUN)

    @property
    def residuals(self) -> Path:
        return self.path / "residuals"

    @property
    def recipe_path(self) -> Path:
        return self.path / "recipe.toml"

    def save_recipe(self, recipe: Recipe) -> None:
        if not self.recipe_path.exists():
            with together():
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
        with together():
            state.save(self.path / "checkpoint.npz")
            self.save_history(state)

    def save_history(self, state: RunState) -> None:
        write_atomic(
            self.path / "rounds.jsonl", "".join(json.dumps(r) + "\n" for r in state.history)
        )

    def discard_residuals(self) -> None:
        """Other processes write them, so they are known by their names."""
        for client in self.residuals.glob("[0-9]*"):
            for file in (*client.glob("[0-9]*.f32"), *client.glob(".[0-9]*.f32.*.partial")):
                file.unlink()
            _remove_if_empty(client)
        _remove_if_empty(self.residuals)

    def clear(self) -> None:
        """Remove what an earlier run wrote, and nothing else."""
        self.written.refuse_loss()
        self._keep_recipe_file()
        own = list(self.written.own_files())
        for path in [path for path in own if path.name == "checkpoint.npz"]:
            path.unlink()  # First, as a run could not resume without its residuals.
        for path in [path for path in own if path.name == "recipe.toml"]:
            RunFolder(path.parent).discard_residuals()
        self.written.clear()

    def _keep_recipe_file(self) -> None:
        """A run may start from the recipe of the one that it replaces."""
        if (source := self.recipe_file) and _is_among(source, self.written.own_files()):
            copy = self.path / copy_name(source)
            self.written.unrecorded.add(copy.name)
            if not copy.exists():
                write_atomic(copy, source.read_bytes())
            note(f"This run replaces {source}, which is kept as {copy}.")


def default_folder() -> Path:
    return Path("runs", datetime.now().strftime("%Y%m%d-%H%M%S"))


@contextmanager
def open_run(
    out: Path | None,
    recipe: Recipe,
    resume: bool,
    overwrite: bool,
    recipe_file: Path | None = None,
) -> Iterator[tuple[RunFolder, Recipe]]:
    """Lock the folder, and give the recipe to follow: on a resume, the run's own.

    With `overwrite`, the caller clears the folder once it knows that its input is good.
    """
    if resume and (overwrite or out is None):
        raise UserError("--resume needs the run's folder as --out, and excludes --overwrite.")
    folder = RunFolder(out or default_folder(), recipe, recipe_file)
    if folder.path.exists() and not folder.path.is_dir():
        raise UserError(f"{folder.path} is a file. --out names a folder.")
    is_new = not folder.path.exists()
    folder.path.mkdir(parents=True, exist_ok=True)
    refusal = f"another run is writing to {folder.path}. Choose another --out."
    with ExitStack() as afterwards, exclusive(folder.path / ".lock", refusal):
        if is_new:
            afterwards.callback(_remove_unless_begun, folder)
        written, goes_on = folder.written, resume and folder.recipe_path.exists()
        if goes_on:
            recipe = _resumed_recipe(folder, recipe)
        written.refuse_foreign([*(() if goes_on else SETTINGS), *_results(recipe)])
        if overwrite:
            written.refuse_loss(_paths_in(recipe.model_dump()))
        elif not goes_on and any(not resume or p.name not in SETTINGS for p in written.own_files()):
            raise UserError(
                f"{folder.path} already holds a run. Add --resume to go on with it or --overwrite "
                "to replace it, or choose another --out."
            )
        written.unrecorded |= {folder.residuals.name, LEDGER}
        if (ledger := recipe.dp_ledger) and ledger.is_relative_to(folder.path.resolve()):
            written.unrecorded.add(ledger.relative_to(folder.path.resolve()).as_posix())
        with written.recording():
            yield folder, recipe


def _results(recipe: Recipe) -> tuple[str, ...]:
    """The names that must be free, which is better known before the training than after it."""
    if recipe.sweep:
        return COMPARISON_FILES
    return (*RESULTS, PUBLIC_REPORT) + VARIANTS * bool(recipe.has_limits or recipe.quantize)


def _paths_in(setting: Any) -> Iterator[Path]:
    if isinstance(setting, Path):
        yield setting
    elif isinstance(setting, dict | list | tuple):
        for item in setting.values() if isinstance(setting, dict) else setting:
            yield from _paths_in(item)


def _is_among(file: Path, others: Iterable[Path]) -> bool:
    return identity(file) in set(map(identity, others))


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _remove_unless_begun(folder: RunFolder) -> None:
    if not any(folder.written.own_files()):
        folder.written.clear()
        (folder.path / ".lock").unlink(missing_ok=True)
        _remove_if_empty(folder.path / "sweep", folder.path)


def _resumed_recipe(folder: RunFolder, asked: Recipe) -> Recipe:
    stored, older = load_recipe(folder.recipe_path, {}), RELEASED_DEFAULTS
    if stored.sweep:  # Its own recipe leaves defaults open, so its first run tells its age.
        first = min(folder.path.glob("sweep/*/recipe.toml"), default=None)
        known = load_recipe(first, {}).model_fields_set if first else older
        older = {name: value for name, value in older.items() if name not in known}
    stored = stored.with_defaults(**older)
    for name in sorted(asked.model_fields_set - MAY_CHANGE_ON_RESUME - {"from_python"}):
        was, wanted = getattr(stored, name), getattr(asked, name)
        if name == "dp_unit":
            was = was or "site"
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
