"""Privacy settings, filled in and checked before training, from public figures alone."""

from fedocr.core.documents import flag
from fedocr.core.errors import UserError
from fedocr.federation.steps.masking.messages import MAX_COHORT, MIN_COHORT
from fedocr.privacy.ledger import Ledger
from fedocr.run.privacy.tuning import with_private_training
from fedocr.run.privacy.units import check_unit, with_unit_training
from fedocr.run.recipe import Recipe
from fedocr.run.strategy import aggregator_kind

_NEED_EPSILON = (
    "dp_unit",
    "dp_delta",
    "dp_budget",
    "dp_clip_quantile",
    "dp_step",
    "dp_seeded_noise",
)


def check_combinations(recipe: Recipe) -> None:
    """Refuse what cannot work. This needs no data, so it can come first."""
    strategy, compares = recipe.strategy, aggregator_kind(recipe).needs_each
    _check_compression(recipe)
    if recipe.dp_sample_rate and not recipe.by_unit:
        raise UserError(
            "--dp-sample-rate is for --dp-unit line or person. For sites, use --clients-per-round."
        )
    if not recipe.dp_epsilon:
        for name in _NEED_EPSILON:
            if getattr(recipe, name):
                raise UserError(f"{flag(name)} has no effect without --dp-epsilon. Add that too.")
    if recipe.secure_aggregation and compares:
        raise UserError(
            f"--strategy {strategy} compares single updates, and --secure-aggregation masks them, "
            "so that the server has only their sum. Leave out one of the two."
        )
    if recipe.secure_aggregation and recipe.clip_norm and not recipe.dp_epsilon:
        raise UserError(
            "the server cannot hold masked updates to --clip-norm, so under --secure-aggregation "
            "it would not stop a bad client. Leave out one of the two."
        )
    if not recipe.dp_epsilon:
        return
    if compares:
        raise UserError(
            f"--dp-epsilon calibrates its noise to a sum, and one client can move the result of "
            f"{strategy} further than that. Leave out --strategy: clipping bounds bad clients too."
        )
    if recipe.by_unit:
        check_unit(recipe)
    elif (recipe.quorum or 1) > 1 and not recipe.secure_aggregation:
        raise UserError(
            "under --dp-epsilon every round counts: one that was skipped for its --quorum would "
            "reveal how many clients took part. Leave out --quorum."
        )
    if asked := [name for name in ("alone", "personal", "baselines") if getattr(recipe, name)]:
        raise UserError(
            f"--{asked[0]} trains on the clients' lines without noise, and would put the results "
            "into a private run's report. Run it without --dp-epsilon."
        )


def _check_compression(recipe: Recipe) -> None:
    if recipe.topk_share and recipe.compression != "topk":
        raise UserError("--topk-share has no effect without --compression topk. Add that too.")
    if recipe.compression != "none" and recipe.secure_aggregation:
        raise UserError(
            "--secure-aggregation sums masked words of one fixed size, which --compression cannot "
            "shorten. Leave out one of the two."
        )
    if recipe.compression == "topk" and recipe.dp_epsilon:
        raise UserError(
            "--compression topk carries a part of one round's update into later ones, and "
            "--dp-epsilon accounts for rounds that are sampled apart. Use int8 or sign."
        )
    if recipe.compression != "none" and recipe.dp_clip_quantile:
        raise UserError(
            "--compression changes the norms that --dp-clip-quantile counts. Leave out one of "
            "the two."
        )


def with_privacy_defaults(recipe: Recipe, clients: int) -> Recipe:
    if recipe.secure_aggregation:
        cohort = recipe.clients_per_round or min(clients, MIN_COHORT)
        if not MIN_COHORT <= cohort <= MAX_COHORT // 2:  # A Poisson sample needs the room.
            raise UserError(
                f"--secure-aggregation hides an update in a sum of {MIN_COHORT} to "
                f"{MAX_COHORT // 2} clients, not {cohort}. Change --clients-per-round or --clients."
            )
    if not recipe.dp_epsilon:
        return recipe
    if recipe.by_unit:
        return with_unit_training(_with_budget(recipe, 1), clients)
    return with_private_training(_with_budget(recipe, clients).with_defaults(quorum=1), clients)


def _with_budget(recipe: Recipe, clients: int) -> Recipe:
    ledger = recipe.dp_ledger
    book = Ledger.load(ledger) if ledger else Ledger()
    delta = recipe.dp_delta or book.delta or min(1e-5, 0.1 / clients)
    if delta * clients >= 1:
        raise UserError(
            f"with {clients} clients, --dp-delta {delta:g} would allow one client's lines to be "
            f"published outright. Choose one far below {1 / clients:.2g}, such as 1e-5."
        )
    if book.delta not in (None, delta):
        raise UserError(f"{ledger} is kept at a delta of {book.delta:g}. Leave out --dp-delta.")
    budget = book.budget_for(recipe.dp_unit or "site") or recipe.dp_epsilon
    return recipe.with_defaults(dp_delta=delta, dp_budget=budget)
