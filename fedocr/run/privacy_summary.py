"""The `privacy` part of a run's summary, which the report's privacy page shows."""

from collections import Counter
from typing import Any

from fedocr.federation.steps.noise import run_name
from fedocr.privacy.accounting import epsilon_of
from fedocr.privacy.ledger import Ledger
from fedocr.privacy.mechanism import Mechanism
from fedocr.run.plan import Plan
from fedocr.run.privacy.origin import origin_of
from fedocr.run.recipe import Recipe
from fedocr.training.state import RunState


def privacy_summary(plan: Plan, state: RunState) -> dict[str, Any]:
    """`epsilon` is the whole ledger's: what all the federation's private runs give away."""
    assert plan.rounds
    recipe, history, mechanism = plan.recipe, state.history, plan.rounds.privacy
    dp = _differential_privacy(recipe, mechanism, state) if mechanism else None
    secure = None
    if recipe.secure_aggregation:
        sums = [len(record["participants"]) for record in history if record["counted"]]
        secure = {"smallest_sum": min(sums, default=None), "aborted": len(history) - len(sums)}
    updates = Counter(name for record in history for name in record["participants"])
    scored = [*history, *(record["start"] for record in history if "start" in record)]
    scores = Counter(name for record in scored for name in record.get("clients", ()))
    scores.update(name for record in history for name in set().union(*record.get("scored", ())))
    sent: Counter[str] = Counter()
    for record in history:
        sent.update(record.get("sent", {}))
    privacy = {
        "dp": dp,
        "secure_aggregation": secure,
        "signed_masks": bool(history) and all(record.get("signed") for record in history),
        "sites": {
            name: {"updates": updates[name], "scores": scores[name], "bytes": sent[name]}
            for name in sorted(sent)
        },
    }
    return {"epsilon": dp["epsilon"] if dp else None, "privacy": privacy}


def _differential_privacy(recipe: Recipe, mechanism: Mechanism, state: RunState) -> dict[str, Any]:
    path, plan = mechanism.ledger_path, mechanism.plan
    book, delta = Ledger.load(path), mechanism.delta
    own = book.entry(path, run_name(state.steps), state.round)
    exposed, runs = [rounds.with_known_sample() for rounds in book.spent()], book.of(plan.unit)
    lowest = min((entry.budget for entry in runs.values()), default=mechanism.budget)
    return {
        "unit": plan.unit,
        "epsilon": book.epsilon(plan.unit),
        "delta": delta,
        "budget": recipe.dp_budget,
        "budget_raised_from": lowest if lowest < mechanism.budget else None,
        "start": origin_of(recipe.init),
        "run_epsilon": epsilon_of([own.spent] if own else [], delta),
        "epsilon_if_sample_known": None if recipe.by_unit else epsilon_of(exposed, delta),
        "noise_multiplier": plan.noise_multiplier,
        "sample_rate": plan.sample_rate,
        "secret_sample": plan.secret_sample,
        "population": mechanism.population,
        "clip_norm": recipe.clip_norm,
        "rounds_charged": own.rounds if own else 0,
        "seeded": recipe.dp_seeded_noise or any(entry.seeded for entry in book.runs.values()),
        "ledger": str(path),
        "ledger_runs": len(runs),
        "other_unit_runs": len(book.runs) - len(runs),
        "unprotected_runs": len(book.unprotected),
        "traffic": "measured" if recipe.secure_aggregation or recipe.by_unit else "expected",
    }
