"""The settings of a run, in groups. Each is a flag and a recipe key; None is worked out."""

from pathlib import Path
from typing import Any, Literal

from pydantic import field_validator

from fedocr.core.options import Options, option

PLACEMENT = {"workers", "engine", "ray_address"}
"""Settings that say where a run works, and do not change its result."""


class DataOptions(Options):
    data: Path | None = option(None, "Labelled lines: a label file or its folder.")
    holdout: float = option(0.1, "The share of each client's lines kept for scoring.", ge=0, le=0.5)


class TrainingOptions(Options):
    test: Path | None = option(None, "Lines to score the result on. They never affect training.")
    encoding: str | None = option(None, "The label files' text encoding, if it is ambiguous.")
    skip_bad: bool = option(False, "Leave out lines whose images cannot be read.")
    model: str | None = option(None, "The model's name. By default the labels decide.")
    model_options: dict[str, Any] = option({}, "NAME=VALUE to change the model. Repeatable.")
    init: Path | None = option(None, "Start from this model file.")
    warm_start_steps: int | None = option(
        None, "Steps on generated lines before the rounds. 0 starts from random weights.", ge=0
    )
    fonts: list[Path] = option([], "Font files or folders for generated lines. Repeatable.")
    charset: Path | None = option(None, "A text file of characters to add to the alphabet.")
    words: Path | None = option(None, "A word list that most generated lines are drawn from.")
    corrector_steps: int | None = option(
        None, "Steps for SqueezedText's corrector, after the rounds. 0 leaves it out.", ge=0
    )
    rounds: int | None = option(None, "Rounds of training.", ge=0, le=1_000_000)
    local_steps: int | None = option(None, "Steps of a client in a round.", ge=1, le=10_000_000)
    batch_size: int | None = option(None, "Lines in a step.", ge=1, le=1024)
    optimizer: Literal["muon", "adam", "sgd"] | None = option(None, "The local optimizer.")
    learning_rate: float | None = option(None, "The local rate in the first round.", gt=0, le=10)
    restarts: int | None = option(None, "Warm restarts of the cosine schedule.", ge=0)
    weight_decay: float | None = option(None, "Decoupled weight decay.", ge=0, le=1)
    sam: float | None = option(None, "Radius of sharpness-aware minimization.", ge=0, le=10)
    augment: dict[str, float] = option({}, "STEP=CHANCE for an augmentation. Repeatable.")
    rehearsal: float | None = option(
        None, "The share of each round's step that comes from generated lines.", ge=0, lt=1
    )
    seed: int = option(0, "The same seed gives the same weights.", ge=0, lt=2**32)
    trainer: Literal["keras", "litert"] | None = option(None, "By default, the faster one.")
    workers: int | None = option(None, "Threads to train on. By default, all cores.", ge=1, le=1024)

    @field_validator("augment")
    @classmethod
    def _spell_out_others(cls, chances: dict[str, float]) -> dict[str, float]:
        if "others" not in chances:
            return chances
        from fedocr.data.augment import NAMES

        named = {name: chance for name, chance in chances.items() if name != "others"}
        return dict.fromkeys(NAMES, chances["others"]) | named


class RoundOptions(Options):
    strategy: str | None = option(None, "How the server combines the updates.")
    server_learning_rate: float | None = option(None, "The server optimizer's rate.", gt=0, le=100)
    server_momentum: float | None = option(None, "For fedavgm.", ge=0, lt=1)
    proximal_mu: float | None = option(None, "For fedprox.", ge=0, le=1000)
    clients_per_round: int | None = option(None, "Clients sampled for each round.", ge=1)
    quorum: int | None = option(None, "The fewest valid updates that make a round count.", ge=1)
    compression: Literal["none", "int8", "topk", "sign"] = option(
        "none", "Send 4, 25 or 30 times fewer bytes up."
    )
    topk_share: float | None = option(None, "The share of an update that topk sends.", gt=0, le=1)


class SplitOptions(Options):
    clients: int | None = option(None, "10 by default, or one for each group.", ge=1, le=1_000_000)
    split: Literal["iid", "dirichlet", "shards", "quantity", "feature", "group"] | None = option(
        None, "How lines are dealt to clients. By default iid, or dirichlet with --alpha."
    )
    alpha: float | None = option(None, "Smaller is more skewed. 0.5 by default.", gt=0, le=1e6)


class SimulationOptions(Options):
    dropout: float = option(0.0, "The chance that a sampled client does not answer.", ge=0, lt=1)
    baselines: bool = option(False, "Also train centrally, and each client alone.")
    engine: Literal["local", "ray"] = option("local", "Where the simulated clients run.")
    ray_address: str | None = option(None, "HOST:PORT of a running Ray cluster's head.")
