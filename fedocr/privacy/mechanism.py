"""DP-FedAvg (McMahan et al., 2018): Poisson sampling, and Gaussian noise on a clipped sum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from fedocr.core.errors import UserError
from fedocr.privacy import ledger
from fedocr.privacy.accounting import Rounds, affordable, calibrate
from fedocr.privacy.clipping import VOTE_WEIGHT
from fedocr.privacy.entropy import Entropy
from fedocr.run.recipe import Recipe

CLIP_RATE = 0.2
"""How fast the clip norm adapts (Andrew et al., 2021)."""
CLIP_RANGE = (1e-6, 1e4)


def outsiders(recipe: Recipe) -> int:
    """The clients that a leakage check keeps out of training."""
    return max(2, recipe.need("clients") // 4) if recipe.leakage_check else 0


def population(recipe: Recipe) -> int:
    return recipe.need("clients") - outsiders(recipe)


def ledger_path(recipe: Recipe, folder: Path) -> Path:
    return recipe.dp_ledger or folder / ledger.FILE_NAME


@dataclass(frozen=True)
class Mechanism:
    """All its parameters follow from the recipe, and none from a client."""

    recipe: Recipe

    @property
    def plan(self) -> Rounds:
        recipe = self.recipe
        return calibrate(
            recipe.need("dp_epsilon"),
            recipe.need("dp_delta"),
            max(recipe.need("rounds"), 1),
            recipe.need("clients_per_round") / population(recipe),
            # Secure aggregation shows the cohort to its members, and its aborts show its size.
            secret_sample=not recipe.secure_aggregation,
        )

    def sample(self, nodes: Sequence[int], number: int) -> list[int]:
        """Each node by its own coin, so the cohort's size varies and may be 0."""
        coins = self._entropy(10, number).uniform(len(nodes)) < self.plan.sample_rate
        return [node for node, heads in zip(nodes, coins, strict=True) if heads]

    def release(self, total: np.ndarray, clip: float, number: int) -> tuple[np.ndarray, float]:
        """The noised mean change and the next clip norm, from the sum of clipped changes with the
        sum of the votes appended. The denominator is the expected cohort, not the actual one.
        """
        quantile = self.recipe.dp_clip_quantile
        sensitivity = clip * math.hypot(1, VOTE_WEIGHT if quantile else 0)
        noise = self._entropy(11, number).normal(len(total))
        noise *= self.plan.noise_multiplier * sensitivity
        mean = (total + noise) / self.recipe.need("clients_per_round")
        if quantile:
            fitting = np.clip((1 + mean[-1] / (clip * VOTE_WEIGHT)) / 2, 0, 1)
            clip = float(np.clip(clip * math.exp(CLIP_RATE * (quantile - fitting)), *CLIP_RANGE))
        return mean[:-1].astype(np.float32), clip

    def rounds_left(self, book: ledger.Ledger, run: str) -> int:
        """Within both this run's epsilon and the federation's budget."""
        budget, delta = self.recipe.need("dp_budget"), self.recipe.need("dp_delta")
        done = book.runs[run].rounds if run in book.runs else 0
        return affordable(book.spent(but=run), self.plan, budget, delta) - done

    def charge(self, folder: Path, run: str, number: int) -> bool:
        """Write round `number` into the ledger, if the budget allows it."""
        path, recipe, plan = ledger_path(self.recipe, folder), self.recipe, self.plan
        with ledger.editing(path) as book:
            entry = book.entry(path, run, number - 1)
            if self.repeats(book, run, number):
                return True
            if self.rounds_left(book, run) <= 0:
                return False
            if entry and replace(entry.spent, count=plan.count) != plan:
                raise UserError(
                    f"this run's noise or sampling differs from its entry in {path}. Put its "
                    "recipe back, or start a new run."
                )
            book.delta = book.delta or recipe.need("dp_delta")
            if book.delta != recipe.dp_delta:
                raise UserError(f"{path} is kept at a delta of {book.delta:g}. Start a new run.")
            began = datetime.now(UTC).isoformat(timespec="seconds")
            book.runs[run] = ledger.Entry(
                folder=str(folder.resolve()),
                began=entry.began if entry else began,
                rounds=entry.rounds + 1 if entry else 1,
                noise_multiplier=plan.noise_multiplier,
                sample_rate=plan.sample_rate,
                secret_sample=plan.secret_sample,
                seeded=recipe.dp_seeded_noise,
                budget=recipe.need("dp_budget"),
            )
        return True

    def repeats(self, book: ledger.Ledger, run: str, number: int) -> bool:
        """A seeded round that is played again draws the same noise. Any other is paid for anew."""
        return self.recipe.dp_seeded_noise and run in book.runs and book.runs[run].rounds >= number

    def _entropy(self, stream: int, number: int) -> Entropy:
        return Entropy([self.recipe.seed, stream, number] if self.recipe.dp_seeded_noise else None)
