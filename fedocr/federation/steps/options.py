"""Settings for privacy. Every command imports this module, so it stays light."""

from pathlib import Path
from typing import Literal

from fedocr.core.options import Options, option


class PrivacyOptions(Options):
    """For simulated and real federations."""

    dp_epsilon: float | None = option(
        None, "Train with client-level differential privacy, and spend this much.", ge=0.01, le=1000
    )
    dp_delta: float | None = option(None, "Its delta. 1e-5 by default.", ge=1e-12, lt=1)
    dp_budget: float | None = option(
        None, "The epsilon of all the ledger's runs together. By default the first run's.", gt=0
    )
    dp_ledger: Path | None = option(None, "A ledger to share with other runs on these clients.")
    dp_clip_quantile: float | None = option(
        None, "Adapt the clip norm privately, until this share of updates fits.", gt=0, lt=1
    )
    dp_step: float | None = option(
        None, "How far round 1 moves the weights if all clients agree.", gt=0, le=100
    )
    clip_norm: float | None = option(None, "The greatest L2 norm of an update.", ge=1e-6, le=1e4)
    secure_aggregation: bool = option(False, "Let the server see only the sum of the updates.")
    tolerate: int | None = option(None, "Bad clients in a round, for a robust strategy.", ge=0)


class AdversaryOptions(Options):
    """For simulations only."""

    dp_seeded_noise: bool = option(
        False, "Draw noise and sampling from --seed: repeatable, and so not private."
    )
    faulty_clients: int = option(0, "How many clients have the --fault.", ge=0)
    fault: Literal["flip", "scale", "labels", "nan", "straggle"] | None = option(
        None, "What faulty clients do. By default they flip and scale their updates."
    )
    fault_scale: float | None = option(None, "For flip and scale. 10 by default.", gt=0, le=1e6)
    leakage_check: bool = option(
        False, "Leave a quarter of the clients out, and try to tell them from those who trained."
    )
