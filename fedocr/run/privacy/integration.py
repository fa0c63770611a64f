"""What a federated run calls for privacy: before it plans, before it writes, and at its end."""

from pathlib import Path
from typing import Any

from fedocr.core.documents import flag
from fedocr.core.errors import UserError
from fedocr.federation.steps.options import AdversaryOptions
from fedocr.privacy.ledger import FILE_NAME
from fedocr.run.job import Job
from fedocr.run.privacy.defaults import check_combinations, with_privacy_defaults
from fedocr.run.privacy.preflight import preflight
from fedocr.run.privacy.summary import summarize
from fedocr.run.recipe import Recipe
from fedocr.run.state import RunState


def prepare_recipe(recipe: Recipe, sites: int, server_folder: Path) -> Recipe:
    """For a real server, whose one ledger no --overwrite removes. `sites` counts all that are
    admitted, connected or not.
    """
    for name, field in AdversaryOptions.model_fields.items():
        if getattr(recipe, name) != field.default:
            why = ": noise that can be repeated can be subtracted" * (name == "dp_seeded_noise")
            raise UserError(f"{flag(name)} is for simulations only{why}. Leave it out.")
    ledger = (server_folder / FILE_NAME).resolve()
    if recipe.dp_ledger not in (None, ledger):
        raise UserError(f"this federation's ledger is {ledger}. Leave out --dp-ledger.")
    check_combinations(recipe)
    recipe = recipe.with_defaults(clients=sites, dp_ledger=ledger)
    return with_privacy_defaults(recipe)


def begin_run(recipe: Recipe, folder: Path, resuming: bool) -> None:
    """Call it before the folder is cleared: it refuses a run whose budget is spent."""
    preflight(recipe, folder, resuming)


def summary(job: Job, state: RunState) -> dict[str, Any]:
    """The summary's `epsilon` and `privacy`, for any federated run."""
    return summarize(job.recipe, job.folder.path, state)
