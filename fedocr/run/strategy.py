"""A recipe's strategy: its defaults, and the settings that it does not take."""

from fedocr.core.documents import flag
from fedocr.core.errors import UserError
from fedocr.federation.server.aggregator import Aggregator
from fedocr.federation.server.optimizers import REACH, FedAdam
from fedocr.federation.server.robust import Robust
from fedocr.federation.server.strategies import DEFAULT_STRATEGY, STRATEGIES
from fedocr.run.recipe import Recipe

ROBUST_COHORT = 40
"""The default. In a small sample, bad clients can be a majority by chance."""


def strategy_name(recipe: Recipe) -> str:
    name = (recipe.strategy or DEFAULT_STRATEGY).lower()
    if name not in STRATEGIES:
        raise UserError(f"there is no strategy {name!r}. Choose one of: {', '.join(STRATEGIES)}.")
    return name


def aggregator_kind(recipe: Recipe) -> type[Aggregator]:
    return STRATEGIES[strategy_name(recipe)]


def with_strategy_defaults(recipe: Recipe) -> Recipe:
    name, own = strategy_name(recipe), aggregator_kind(recipe).model_fields
    for setting in sorted({s for kind in STRATEGIES.values() for s in kind.model_fields} - {*own}):
        if getattr(recipe, setting, None) is not None:
            takers = ", ".join(n for n, kind in STRATEGIES.items() if setting in kind.model_fields)
            raise UserError(f"{flag(setting)} does not apply to {name}. Use --strategy {takers}.")
    defaults = {
        setting: field.default
        for setting, field in own.items()
        if setting in Recipe.model_fields and not field.is_required()
    }
    return _with_grafting(recipe).model_copy(update={"strategy": name}).with_defaults(**defaults)


def _with_grafting(recipe: Recipe) -> Recipe:
    recipe = recipe.with_defaults(grafting=recipe.server_learning_rate is None)
    if not issubclass(kind := aggregator_kind(recipe), FedAdam):
        return recipe
    if not recipe.grafting:
        return recipe.with_defaults(server_learning_rate=kind.released_rate)
    if recipe.server_learning_rate:
        raise UserError(
            "with --grafting the steps' length follows from the updates. For a fixed "
            "--server-learning-rate, add --no-grafting."
        )
    return recipe


def with_private_step(recipe: Recipe, step: float, rate: float) -> Recipe:
    """The strategy is to move the weights by `step` times the mean, or each by about `rate`."""
    filled = with_strategy_defaults(recipe)
    if issubclass(aggregator_kind(recipe), FedAdam) and filled.grafting:
        return recipe.with_defaults(dp_step=step / REACH)
    if filled.strategy in ("fedadam", "fedyogi"):  # They rescale every step.
        recipe = recipe.with_defaults(server_learning_rate=rate)
    return recipe.with_defaults(dp_step=step * (1 - (filled.server_momentum or 0.0)))


def with_robust_defaults(recipe: Recipe, clients: int) -> Recipe:
    """The quorum carries the precondition into every round."""
    if not issubclass(rule := aggregator_kind(recipe), Robust):
        return recipe
    cohort = recipe.clients_per_round or min(clients, ROBUST_COHORT)
    answering = recipe.quorum or int(cohort * (1 - recipe.dropout))
    most = (answering - rule.spare) // rule.factor
    bad = max(min(cohort // 4, most), 1) if recipe.tolerate is None else recipe.tolerate
    for setting, value in (("a round has", cohort), ("--quorum is", recipe.quorum or cohort)):
        if value < rule.needs(bad):
            raise UserError(
                f"{recipe.strategy} needs {rule.factor}f + {rule.spare} = {rule.needs(bad)} "
                f"updates to withstand f = {bad} bad clients, but {setting} {value}. Raise that, "
                "lower --tolerate, or choose a strategy that needs fewer, such as fedmedian."
            )
    # One false count could spoil a calibration, which rests on a plain sum.
    return recipe.with_defaults(
        clients_per_round=cohort, tolerate=bad, quorum=rule.needs(bad), calibrate=False
    )
