"""All of a run's state as one value, and the checkpoint file that holds it."""

import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fedocr.errors import UserError
from fedocr.files import atomic_writer

FORMAT = 1


@dataclass(frozen=True, eq=False)
class RunState:
    """Every random draw follows from the seed and the round, so no generator is stored."""

    fingerprint: str
    """Names the model and the data that the run began with."""
    start_weights: np.ndarray
    weights: np.ndarray
    mask: np.ndarray | None = None
    memory: dict[str, np.ndarray] = field(default_factory=dict)
    """The strategy's momentum and the like."""
    history: tuple[dict[str, Any], ...] = ()

    @property
    def round(self) -> int:
        """Rounds done."""
        return len(self.history)

    def moved_by(self, change: np.ndarray) -> np.ndarray:
        weights = (self.weights + change).astype(np.float32)
        return weights if self.mask is None else np.where(self.mask, weights, 0)

    def save(self, path: Path) -> None:
        header = {"format": FORMAT, "fingerprint": self.fingerprint, "history": self.history}
        arrays: dict[str, Any] = {f"memory.{name}": value for name, value in self.memory.items()}
        arrays |= {"start_weights": self.start_weights, "weights": self.weights}
        if self.mask is not None:
            arrays["mask"] = self.mask
        with atomic_writer(path) as stream:
            np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    @classmethod
    def load(cls, path: Path) -> "RunState":
        try:
            with np.load(path, allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                if header["format"] > FORMAT:
                    raise UserError(f"{path} was written by a newer fedocr. Upgrade to resume it.")
                memory = {k.split(".", 1)[1]: stored[k] for k in stored if k.startswith("memory.")}
                return cls(
                    header["fingerprint"],
                    stored["start_weights"],
                    stored["weights"],
                    stored.get("mask"),
                    memory,
                    tuple(header["history"]),
                )
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise UserError(
                f"{path} is damaged ({error}). Start again with --overwrite."
            ) from error
