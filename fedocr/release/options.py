"""Settings for compression, robustness and the release gate."""

from pathlib import Path
from typing import Literal

from fedocr.core.options import Options, option


class ReleaseOptions(Options):
    prune: float = option(
        0.0, "Raise the share of zero weights to this over the rounds.", ge=0, le=0.99
    )
    quantize: Literal["int8", "binary"] | None = option(None, "Train for this precision.")
    adversarial: float = option(0.0, "Train against attacks of this size (0-1 scale).", ge=0, le=1)
    adversarial_steps: int | None = option(None, "PGD steps in adversarial training.", ge=1, le=50)
    min_accuracy: float | None = option(None, "Gate: the least line accuracy.", ge=0, le=1)
    max_bytes: int | None = option(None, "Gate: the largest file.", ge=1)
    max_latency_ms: float | None = option(None, "Gate: the slowest read, on this machine.", gt=0)
    min_attack_accuracy: float | None = option(
        None, "Gate: the least character accuracy under attack.", ge=0, le=1
    )
    attack_eps: float = option(0.03, "Gate: the attack's size, on the 0-1 scale.", gt=0, le=1)
    validation: Path | None = option(None, "Gate: the lines to check on. By default, generated.")

    @property
    def has_limits(self) -> bool:
        limits = (self.min_accuracy, self.max_bytes, self.max_latency_ms, self.min_attack_accuracy)
        return any(limit is not None for limit in limits)
