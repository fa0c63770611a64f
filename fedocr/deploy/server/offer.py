"""From the settings of `server run` to its model and its plan, without any site's data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedocr.core.direction import has_rtl
from fedocr.core.errors import UserError
from fedocr.core.spec import Task
from fedocr.core.terminal import note
from fedocr.deploy.server.approval import note_released_hash
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.task import offered_model
from fedocr.federation.steps.base import Turn
from fedocr.federation.wire.features import needs
from fedocr.federation.wire.messages import Request
from fedocr.labelling.fitting import require_spellable
from fedocr.privacy.ledger import FILE_NAME
from fedocr.release.options import ReleaseOptions
from fedocr.run.design import choose_spec, text_task, with_grey
from fedocr.run.direction import with_direction
from fedocr.run.options import PrivacyOptions, RoundOptions, TrainingOptions
from fedocr.run.plan import Facts, Plan, resolve
from fedocr.run.recipe import Recipe
from fedocr.run.robust import LEAST_EPS, WITH_CTC, WITH_SLOTS
from fedocr.run.scale import with_scale
from fedocr.run.start import load_init
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.text.server.task import TextTask

LINES_A_SITE = 300
"""A guess, for the default number of rounds: a server is not told beforehand."""


@dataclass(frozen=True)
class Offer:
    plan: Plan
    task: TextTask
    model: ModelFile
    """Untrained. Its graphs are the ones that sites are asked to run."""
    model_path: Path
    init: ModelFile | None

    @property
    def always_needs(self) -> set[str]:
        """What any request of the run asks of a site, even one that holds only weights."""
        return {"train/settings/locator_share"} if self.model.locator else set()

    @property
    def needs(self) -> set[str]:
        """All that its requests to train will ask of a site."""
        assert self.plan.rounds
        request = Request(1, np.zeros(0), self.plan.schedule.local, grey=self.task.spec.grey)
        return needs(
            "train", Turn(request, self.model.layout, self.plan.rounds.steps).told().content()
        )


def refuse_simulation_settings(recipe: Recipe, sites: int) -> None:
    if recipe.dp_seeded_noise:
        raise UserError(
            "--dp-seeded-noise is for simulations only: noise that can be repeated can be "
            "subtracted. Leave it out."
        )
    groups = (TrainingOptions, RoundOptions, PrivacyOptions, ReleaseOptions)
    known = {name for group in groups for name in group.model_fields}
    if recipe.clients == sites:  # As in the recipe that a run leaves behind.
        known.add("clients")
    if foreign := sorted(recipe.model_dump(exclude_defaults=True).keys() - known):
        raise UserError(
            f"the recipe sets {', '.join(foreign)}, which only a simulation has: real sites bring "
            "their own lines. Take that out of the recipe."
        )


def make_offer(server: ServerFolder, recipe: Recipe, folder: Path) -> Offer:
    sites = len(server.active_sites())
    if not sites:
        raise UserError("the server has no sites. Add some with `fedocr server add-site NAME`.")
    spec = (bundled := ModelFile.load(server.task_model)).spec
    is_same = recipe.model in (None, spec.model) and not recipe.model_options
    if is_same and server.start_model.exists():
        recipe = recipe.with_defaults(init=server.start_model)
    init = load_init(recipe.init)
    if init or not is_same:
        named = recipe if init else recipe.with_defaults(model=spec.model)
        spec = choose_spec(named, Task(**server.read_record("task")), init)
        spec = spec if init else with_scale(spec, bundled.spec.trim, bundled.spec.widen)
    spec = with_scale(with_grey(spec, recipe, init), recipe.trim, recipe.widen)
    knows_order = init and has_rtl(init.spec.alphabet)
    spec = with_direction(spec, recipe, init if knows_order else bundled)
    recipe = recipe.with_defaults(pattern=server.read_record("pattern").get("pattern"))
    require_spellable(recipe.pattern, spec.alphabet)
    # A resumed run keeps its cohort, though a site may have been revoked since.
    clients = recipe.clients or sites
    if bundled.locator or (init and init.locator):
        recipe = recipe.with_defaults(locator=True)
    task = text_task(recipe, spec, init)
    facts = Facts(task, folder, LINES_A_SITE * clients, clients)
    plan = resolve(with_server_ledger(recipe, server.path), facts)
    return Offer(plan, task, *offered_model(server, *(part.spec for part in task.parts)), init)


def with_server_ledger(recipe: Recipe, server_folder: Path) -> Recipe:
    """A real server has one ledger, which no --overwrite removes."""
    ledger = (server_folder / FILE_NAME).resolve()
    if recipe.dp_ledger not in (None, ledger):
        raise UserError(f"this federation's ledger is {ledger}. Leave out --dp-ledger.")
    return recipe.with_defaults(dp_ledger=ledger)


def announce(server: ServerFolder, offer: Offer) -> None:
    model, path, spec = offer.model, offer.model_path, offer.model.spec
    sites = len(server.active_sites())
    note(f"{sites} sites. {spec.model} with {model.parameters:,} parameters.")
    if path != server.task_model:
        note(
            f"This is not the model in the sites' bundles. Each site must be given {path} and "
            f"accept it: fedocr client approve BUNDLE {path.name} --hash {model.training_hash}"
        )
        note_released_hash(model)
    if offer.plan.recipe.adversarial >= LEAST_EPS and spec.standardize:
        note(
            f"If one grey level parts ink from paper at every site, {WITH_SLOTS} and {WITH_CTC} "
            "withstand attacks of this size far better. See docs/release.md."
        )
    if not model.training_graphs:
        note(f"{spec.model} has no training graph: each site needs TensorFlow to train it.")
