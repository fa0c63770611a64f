"""Flower's strategies against bad clients, with the preconditions that it leaves unchecked."""

from collections.abc import Callable
from dataclasses import dataclass

from flwr.serverapp import strategy as flower

from fedocr.core.errors import UserError
from fedocr.run.recipe import Recipe

COHORT = 40
"""The default. In a small sample, bad clients can be a majority by chance."""


@dataclass(frozen=True)
class Rule:
    strategy: Callable[[int, int], flower.Strategy]
    """For n updates, of which f may be bad."""
    factor: int
    spare: int

    def needs(self, bad: int) -> int:
        """The fewest updates for which the rule's guarantee holds."""
        return self.factor * bad + self.spare


ROBUST = {
    "fedmedian": Rule(lambda n, f: flower.FedMedian(), 2, 1),
    # Flower cuts int(beta * n) from each end; the quarter keeps that from rounding down.
    "fedtrimmedavg": Rule(lambda n, f: flower.FedTrimmedAvg(beta=(f + 0.25) / n), 2, 1),
    "krum": Rule(lambda n, f: flower.Krum(num_malicious_nodes=f), 2, 3),
    "multikrum": Rule(
        lambda n, f: flower.MultiKrum(num_malicious_nodes=f, num_nodes_to_select=n - f), 2, 3
    ),
    "bulyan": Rule(lambda n, f: flower.Bulyan(num_malicious_nodes=f), 4, 3),
}


def with_robust_defaults(recipe: Recipe, clients: int) -> Recipe:
    """The quorum carries the precondition into every round."""
    name = recipe.strategy
    if name not in ROBUST:
        if recipe.tolerate is not None:
            raise UserError(f"--tolerate needs one of these as --strategy: {', '.join(ROBUST)}.")
        return recipe
    rule, recipe = ROBUST[name], recipe.with_defaults(clients_per_round=min(clients, COHORT))
    cohort = recipe.need("clients_per_round")
    answering = recipe.quorum or int(cohort * (1 - recipe.dropout))
    most = (answering - rule.spare) // rule.factor
    recipe = recipe.with_defaults(tolerate=max(min(cohort // 4, most), 1))
    bad = recipe.need("tolerate")
    for setting, value in (("a round has", cohort), ("--quorum is", recipe.quorum or cohort)):
        if value < rule.needs(bad):
            raise UserError(
                f"{name} needs {rule.factor}f + {rule.spare} = {rule.needs(bad)} updates to "
                f"withstand f = {bad} bad clients, but {setting} {value}. Raise that, lower "
                "--tolerate, or choose a strategy that needs fewer, such as fedmedian."
            )
    return recipe.with_defaults(quorum=rule.needs(bad))
