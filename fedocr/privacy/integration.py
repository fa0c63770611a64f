"""All that a federation's server and its devices call for privacy. `simulate` calls the same.

The server, in this order, for a new run and a resumed one alike:

    from fedocr.privacy import integration as privacy

    recipe = privacy.prepare_recipe(recipe, sites, server_folder)
    recipe = with_training_defaults(recipe, spec, lines_guess, sites)
    privacy.begin_run(recipe, folder.path, resuming)  # before the folder is cleared or written to
    ...                                               # make_server_app, unchanged
    write_outputs(job, state, extra={"clients": sites} | privacy.summary(job, state))

`prepare_recipe` takes the place of `with_strategy_defaults`. It refuses seeded noise, simulated
faults and combinations that cannot work, fills in defaults, and points the recipe at the one
ledger, `server_folder / "privacy-ledger.json"`, which no --overwrite may remove. `sites` is the
number of registered sites, connected or not. `begin_run` refuses a run whose budget is spent,
warns of a hopeless one, and notes a run without differential privacy in the ledger.

Under `recipe.dp_epsilon` the server must also:
- give each site one name through `job.name_of`, whatever its node id;
- wait for sites before a round, if it waits, and never repeat or discard a round for who answered;
- keep who was sampled out of files that it publishes. In a round's record `sampled` is then None,
  and `participants`, `absent` and `rejected` are empty, unless aggregation is secure;
- not score on, or report, anything else from a client. No "evaluate" message is sent.

A device builds its app with `make_client_app(site_of, mods)`, which answers every type in
`MESSAGES`, and keeps one Context for the run: it holds a round's secrets, and must not be logged
or written to disk. If its policy demands secure aggregation, one of the mods is

    privacy.demand_secure_aggregation(least_cohort)

which refuses unmasked training, tells the server the least cohort, and refuses a threshold below
it. The three queries touch no data and need no network, so a policy's checks on training belong
to "train" alone. A masked reply holds one ConfigRecord, "secure", and no metrics. Importing this
module needs neither TensorFlow nor dp-accounting.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedocr.documents import flag
from fedocr.errors import UserError
from fedocr.privacy.ledger import FILE_NAME
from fedocr.privacy.options import AdversaryOptions
from fedocr.privacy.secure import messages
from fedocr.privacy.secure.guard import demand_secure_aggregation
from fedocr.recipe import Recipe

if TYPE_CHECKING:
    from fedocr.run.job import Job
    from fedocr.run.state import RunState

__all__ = ["MESSAGES", "begin_run", "demand_secure_aggregation", "prepare_recipe", "summary"]

MESSAGES = {
    "train": (
        "The change to the weights, the number of lines and the mean loss. Under differential "
        "privacy, the clipped change alone. Under secure aggregation, one masked vector: the "
        "change with the number of lines, or the clipped change with whether it was clipped."
    ),
    "evaluate": (
        "How many held-out lines there are, and how many were read right. Never asked for under "
        "differential privacy or secure aggregation."
    ),
    messages.KEYS: "Two public keys made for this round, and the site's least cohort.",
    messages.SHARES: "Shares of two random secrets, each encrypted for one peer.",
    messages.UNMASK: "For each peer, a share of one of its two secrets.",
}
"""Each message type, and what a site's reply carries. A secure round is keys, shares, train and
unmask: four exchanges."""


def prepare_recipe(recipe: Recipe, sites: int, server_folder: Path) -> Recipe:
    from fedocr.privacy.defaults import check_combinations, with_privacy_defaults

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
    from fedocr.privacy.preflight import preflight

    preflight(recipe, folder, resuming)


def summary(job: "Job", state: "RunState") -> dict[str, Any]:
    """The summary's `epsilon` and `privacy`, for any federated run."""
    from fedocr.privacy.summary import summarize

    return summarize(job.recipe, job.folder.path, state)
