"""All of a run's state as one value, and the checkpoint file that holds it."""

import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.files import atomic_writer
from fedocr.core.spec import Layout
from fedocr.training.records import RoundRecord

FORMAT = 2
_PRIVACY_IN_FORMAT_1 = {"memory.dp_run": "step.noise.run", "memory.dp_clip": "step.noise.clip"}

Memory = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class StageState:
    """How far the warm start has come."""

    index: int = 0
    step: int = 0
    optimizer: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class RunState:
    """Every random draw follows from the seed and the round, so no generator is stored."""

    fingerprint: str
    """Names the model and the data that the run began with."""
    start_weights: np.ndarray
    weights: np.ndarray
    mask: np.ndarray | None = None
    strategy: Memory = field(default_factory=dict)
    """The aggregator's momentum and the like."""
    steps: Memory = field(default_factory=dict)
    """What the steps keep from round to round, each under its own prefix."""
    history: tuple[RoundRecord, ...] = ()
    stage: StageState | None = None
    """Set until the warm start is over. Meanwhile `weights` are those of its stage's network."""

    @property
    def round(self) -> int:
        """Rounds done."""
        return len(self.history)

    def moved_by(self, change: np.ndarray, layout: Layout) -> np.ndarray:
        weights = (self.weights + change).astype(np.float32)
        layout.clip_latent(weights)
        return weights if self.mask is None else np.where(self.mask, weights, 0)

    def save(self, path: Path) -> None:
        header = {"format": FORMAT, "fingerprint": self.fingerprint, "history": self.history}
        arrays: dict[str, Any] = {f"memory.{name}": value for name, value in self.strategy.items()}
        arrays |= {f"step.{name}": value for name, value in self.steps.items()}
        arrays |= {"start_weights": self.start_weights, "weights": self.weights}
        if self.mask is not None:
            arrays["mask"] = self.mask
        if self.stage:
            header["stage"] = [self.stage.index, self.stage.step]
            arrays |= {f"optimizer.{name}": value for name, value in self.stage.optimizer.items()}
        with atomic_writer(path) as stream:
            np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    @classmethod
    def load(cls, path: Path) -> "RunState":
        try:
            with np.load(path, allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                if header["format"] > FORMAT:
                    raise UserError(f"{path} was written by a newer fedocr. Upgrade to resume it.")
                names = {_PRIVACY_IN_FORMAT_1.get(key, key): key for key in stored}
                strategy, steps, moments = (
                    {n.removeprefix(group): stored[names[n]] for n in names if n.startswith(group)}
                    for group in ("memory.", "step.", "optimizer.")
                )
                index, step = header.get("stage", (0, 0))
                return cls(
                    header["fingerprint"],
                    stored["start_weights"],
                    stored["weights"],
                    stored.get("mask"),
                    strategy,
                    steps,
                    tuple(header["history"]),
                    StageState(index, step, moments) if "stage" in header else None,
                )
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise UserError(
                f"{path} is damaged ({error}). Start again with --overwrite."
            ) from error
