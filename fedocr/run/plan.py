"""From a recipe and a few public facts to a plan in which nothing is left open."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from fedocr.core.errors import UserError
from fedocr.core.options import Options
from fedocr.federation.server.aggregator import Aggregator
from fedocr.federation.server.round import RoundPlan
from fedocr.federation.steps.options import StepOptions
from fedocr.federation.steps.pipeline import planned_steps
from fedocr.release.compress import BINARY_IS_DENSE
from fedocr.run import defaults
from fedocr.run.privacy.defaults import check_combinations, with_privacy_defaults
from fedocr.run.privacy.tuning import mechanism_of
from fedocr.run.privacy.units import unit_steps
from fedocr.run.recipe import Recipe
from fedocr.run.strategy import aggregator_kind, with_robust_defaults, with_strategy_defaults
from fedocr.tasks.server import ServerTask
from fedocr.training.schedule import Schedule
from fedocr.training.settings import LocalSettings

LINES_GUESS = 100
"""For each client. Under differential privacy, no default may follow from the true count."""


@dataclass(frozen=True)
class Facts:
    """All that a plan may follow from, beside the recipe."""

    task: ServerTask
    folder: Path
    lines: int
    """How many there are to train on, or a server's guess."""
    clients: int | None = None
    """Those that may train. A central run has none."""
    aggregator: Aggregator | None = None
    """In place of the recipe's strategy."""


class ServerWork(Options):
    """What the server trains by itself."""

    warm_start_steps: int
    base_steps: int | None
    rehearsal: float
    corrector_steps: int
    check_corrector: bool
    locator_warm_start_steps: int | None

    @property
    def warm_steps(self) -> tuple[int, int]:
        """For each of a task's parts."""
        return self.warm_start_steps or self.base_steps or 0, self.locator_warm_start_steps or 0


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    """With every default filled in, as the run's folder keeps it."""
    schedule: Schedule
    server: ServerWork
    rounds: RoundPlan | None
    """None in a central run."""

    @property
    def is_private(self) -> bool:
        return bool(self.rounds and self.rounds.privacy)


def check_recipe(recipe: Recipe) -> None:
    """Refuse what cannot work on any data, before the data is read."""
    check_combinations(with_strategy_defaults(recipe))


def resolve(recipe: Recipe, facts: Facts) -> Plan:
    """Resolving a plan's own recipe gives the same plan, which is how a run resumes."""
    spec = facts.task.spec
    settled = {
        name: getattr(spec, name) for name in ("model", "grey", "direction", "trim", "widen")
    }
    recipe = _filled(recipe.with_defaults(**settled, shaping=True, pattern=""), facts)
    _check_model(recipe, facts.task)
    try:
        local = LocalSettings.model_validate(
            {name: value for name, value in recipe if name in LocalSettings.model_fields}
            | {"steps": recipe.local_steps}
            | {"proximal_mu": recipe.proximal_mu or 0.0}
            | {"locator_share": recipe.locator_share or 0.0}
            | {"adversarial_steps": recipe.adversarial_steps or 1}
        )
    except ValidationError as error:
        fault = error.errors()[0]
        raise UserError(f"--{fault['loc'][0]}: {fault['msg']}.") from error
    schedule, server = Schedule.taken_from(recipe, local=local), ServerWork.taken_from(recipe)
    return Plan(recipe, schedule, server, _round_plan(recipe, facts))


def _filled(recipe: Recipe, facts: Facts) -> Recipe:
    """Each default yields to those before it."""
    clients, lines = facts.clients, facts.lines
    if clients:
        check_recipe(recipe)
        if (cohort := recipe.clients_per_round or 0) > clients:
            raise UserError(f"--clients-per-round is {cohort}, but only {clients} clients train.")
        recipe = defaults.with_fault_defaults(recipe.with_defaults(clients=clients), clients)
        recipe = with_privacy_defaults(recipe, clients)
        recipe = with_robust_defaults(with_strategy_defaults(recipe), clients)
        lines = LINES_GUESS * clients if recipe.dp_epsilon else lines
    workload = facts.task.workload(lines, clients)
    recipe, seen = (
        defaults.with_training_defaults(recipe, workload),
        max(workload.lines_seen, lines),
    )
    if clients:
        return defaults.with_round_defaults(recipe, seen, clients)
    return defaults.with_central_defaults(recipe, seen)


def _check_model(recipe: Recipe, task: ServerTask) -> None:
    if recipe.calibrate and recipe.dp_epsilon:
        raise UserError("no noise covers the counts that --calibrate asks for. Leave it out.")
    if recipe.by_unit and len(task.parts) > 1:
        raise UserError(f"--dp-unit {recipe.dp_unit} trains no locator. Add --no-locator.")
    if recipe.prune and "binary" in (recipe.quantize, task.family.precision(task.spec)):
        raise UserError(BINARY_IS_DENSE)
    for_locator = recipe.locator_share or recipe.locator_warm_start_steps or recipe.locator_base
    if len(task.parts) == 1 and for_locator:
        raise UserError("this run trains no locator. Leave out the settings for one.")
    if recipe.base_steps and recipe.base == "none":
        raise UserError("this run starts from no base. Leave out --base-steps.")
    if recipe.corrector_steps and not task.family.corrector_steps(has_words=False):
        raise UserError(f"--corrector-steps is for squeezedtext, and not {task.spec.model}.")


def _check_colluders(recipe: Recipe, cohort: int) -> None:
    if recipe.colluders and not recipe.secure_aggregation:
        raise UserError("--colluders has no effect without --secure-aggregation. Add that too.")
    if recipe.colluders and recipe.colluders + 2 > cohort:
        raise UserError(
            f"with --colluders {recipe.colluders}, a round needs {recipe.colluders + 2} clients "
            f"for two honest ones, and it has {cohort}. Lower it, or raise --clients-per-round."
        )


def _round_plan(recipe: Recipe, facts: Facts) -> RoundPlan | None:
    if not facts.clients:
        return None
    assert recipe.clients_per_round and recipe.quorum
    _check_colluders(recipe, recipe.clients_per_round)
    privacy = mechanism_of(recipe, facts.clients, facts.folder) if recipe.dp_epsilon else None
    steps = planned_steps(StepOptions.taken_from(recipe, dp_unit=None))
    return RoundPlan(
        recipe.clients_per_round,
        recipe.quorum,
        unit_steps(recipe, privacy.plan) if privacy and recipe.by_unit else steps,
        facts.aggregator or aggregator_kind(recipe).taken_from(recipe),
        privacy,
        bool(recipe.calibrate),
    )
