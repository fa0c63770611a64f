"""From the settings of `server run` to its model and its full recipe, without any site's data."""

from dataclasses import dataclass

from fedocr.core.errors import UserError
from fedocr.core.spec import Task
from fedocr.core.terminal import note
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.task import offered_model
from fedocr.federation.steps.options import PrivacyOptions
from fedocr.release.options import ReleaseOptions
from fedocr.run.defaults import choose_spec, with_training_defaults
from fedocr.run.options import RoundOptions, TrainingOptions
from fedocr.run.privacy.integration import prepare_recipe
from fedocr.run.recipe import Recipe
from fedocr.run.start import load_init
from fedocr.runtime.modelfile import ModelFile

LINES_A_SITE = 300
"""A guess, for the default number of rounds: a server is not told beforehand."""


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    model: ModelFile
    """Untrained. Its graphs are the ones that sites are asked to run."""
    init: ModelFile | None


def refuse_simulation_settings(recipe: Recipe, sites: int) -> None:
    groups = (TrainingOptions, RoundOptions, PrivacyOptions, ReleaseOptions)
    known = {name for group in groups for name in group.model_fields}
    if recipe.clients == sites:  # As in the recipe that a run leaves behind.
        known.add("clients")
    if foreign := sorted(recipe.model_dump(exclude_defaults=True).keys() - known):
        raise UserError(
            f"the recipe sets {', '.join(foreign)}, which only a simulation has: real sites bring "
            "their own lines. Take that out of the recipe."
        )


def plan_run(server: ServerFolder, recipe: Recipe) -> Plan:
    sites = len(server.active_sites())
    if not sites:
        raise UserError("the server has no sites. Add some with `fedocr server add-site NAME`.")
    spec = ModelFile.load(server.task_model).spec
    is_same = recipe.model in (None, spec.model) and not recipe.model_options
    if is_same and server.start_model.exists():
        recipe = recipe.with_defaults(init=server.start_model)
    init = load_init(recipe.init)
    if init or not is_same:
        named = recipe if init else recipe.with_defaults(model=spec.model)
        spec = choose_spec(named, Task(**server.read_record("task")), init)
    # A resumed run keeps its cohort, though a site may have been revoked since.
    clients = recipe.clients or sites
    recipe = prepare_recipe(recipe, clients, server.path)
    recipe = with_training_defaults(recipe, spec, LINES_A_SITE * clients, clients)
    model, path = offered_model(server, spec)
    note(f"{sites} sites. {spec.model} with {model.layout.size:,} parameters.")
    if path != server.task_model:
        note(
            f"This is not the model in the sites' bundles. Each site must be given {path} and "
            f"accept it: fedocr client approve BUNDLE {path.name} --hash {model.training_hash}"
        )
    if not model.training_graphs:
        note(f"{spec.model} has no training graph: each site needs TensorFlow to train it.")
    return Plan(recipe, model, init)
