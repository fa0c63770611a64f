"""The settings of a run, in groups. Each is a flag and a recipe key; None is worked out."""

from pathlib import Path
from typing import Any, Literal

from pydantic import field_validator

from fedocr.core.options import Options, option
from fedocr.data.options import TwoSetOptions
from fedocr.federation.steps.options import StepOptions

PLACEMENT = {"workers", "engine", "ray_address"}
"""Settings that say where a run works, and do not change its result."""


class DataOptions(Options):
    data: Path | None = option(None, "Labelled lines: a label file or its folder.")
    unlabelled: Path | None = option(None, "Pictures without labels: a folder or a list of them.")
    teacher: Path | None = option(None, "A .onnx or .fedocr recognizer that helps to label those.")
    holdout: float = option(0.1, "The share of each client's lines kept for scoring.", ge=0, le=0.5)


class TrainingOptions(TwoSetOptions):
    test: Path | None = option(None, "Lines to score the result on. They never affect training.")
    skip_bad: bool = option(False, "Leave out lines whose images cannot be read.")
    boxes: bool | None = option(None, "Whether to heed the labels' boxes. By default, yes.")
    locator: bool | None = option(
        None, "Whether to train a locator, for whole frames. By default, if labels have boxes."
    )
    model: str | None = option(None, "The model's name. By default the labels decide.")
    model_options: dict[str, Any] = option({}, "NAME=VALUE to change the model. Repeatable.")
    init: Path | None = option(None, "Start from this model file.")
    base: Literal["digits", "latin", "none"] | None = option(
        None, "The shipped base to start from. By default, the one that suits the labels."
    )
    base_steps: int | None = option(
        None, "Steps on generated lines, to teach the base new characters, fonts or words.", ge=0
    )
    trim: bool | None = option(None, "Cut off empty margins. By default, where they are wide.")
    widen: float | None = option(
        None, "Widen lines by this factor. By default, where characters are narrow.", gt=0, le=16
    )
    grey: Literal["contrast", "luma"] | None = option(
        None, "How colour becomes grey. By default contrast, or what the --init model has."
    )
    direction: Literal["rtl", "ltr", "visual"] | None = option(
        None, "Of lines with right-to-left letters; visual if their labels run from the left."
    )
    shaping: bool | None = option(
        None, "Whether generated lines join their letters, in scripts that do. By default, yes."
    )
    warm_start_steps: int | None = option(
        None, "Steps on generated lines before the rounds. 0 starts from random weights.", ge=0
    )
    from_twin: bool | None = option(
        None, "Warm-start a binary SqueezedText from its full-precision twin. By default, yes."
    )
    locator_warm_start_steps: int | None = option(
        None, "Steps on generated frames for the locator, before the rounds.", ge=0
    )
    locator_base: bool = option(False, "Start the locator from the shipped one, made for digits.")
    locator_share: float | None = option(
        None, "The locator's steps in a round, for each of the recognizer's.", gt=0, le=10
    )
    fonts: list[Path] = option([], "Font files or folders for generated lines. Repeatable.")
    pattern: str | None = option(
        None, "A regular expression that every text fits, for labelling unlabelled pictures."
    )
    charset: Path | None = option(None, "A text file of characters to add to the alphabet.")
    words: Path | None = option(None, "A word list that most generated lines are drawn from.")
    corrector_steps: int | None = option(
        None, "Steps for SqueezedText's corrector, after the rounds. 0 leaves it out.", ge=0
    )
    check_corrector: bool | None = option(
        None,
        "Keep the back end that reads best. By default, unless corrector steps are given.",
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
    careless: float | None = option(
        None, "From 0 to 1: how much to train on loose, tilted and faulty crops.", ge=0, le=1
    )
    upright: bool | None = option(
        None, "Turn upside-down lines. By default, unless all augmentation is off."
    )
    calibrate: bool | None = option(None, "Calibrate the confidence on the held-out lines.")
    rehearsal: float | None = option(
        None, "The share of each round's step that comes from generated lines.", ge=0, lt=1
    )
    seed: int = option(0, "The same seed gives the same weights.", ge=0, lt=2**32)
    trainer: Literal["keras", "litert"] | None = option(None, "By default, the faster one.")
    workers: int | None = option(None, "Cores to train on. By default, all.", ge=1, le=1024)

    @field_validator("augment")
    @classmethod
    def _spell_out_others(cls, chances: dict[str, float]) -> dict[str, float]:
        if "others" not in chances:
            return chances
        from fedocr.data.augment import NAMES

        named = {name: chance for name, chance in chances.items() if name != "others"}
        return dict.fromkeys(NAMES, chances["others"]) | named


class RoundOptions(StepOptions):
    strategy: str | None = option(None, "How the server combines the updates.")
    server_learning_rate: float | None = option(None, "The server optimizer's rate.", gt=0, le=100)
    grafting: bool | None = option(
        None, "Adaptive steps as long as the updates call for. By default, unless a rate is given."
    )
    server_momentum: float | None = option(None, "For fedavgm.", ge=0, lt=1)
    proximal_mu: float | None = option(None, "For fedprox.", ge=0, le=1000)
    tolerate: int | None = option(None, "Bad clients in a round, for a robust strategy.", ge=0)
    clients_per_round: int | None = option(None, "Clients sampled for each round.", ge=1)
    quorum: int | None = option(None, "The fewest valid updates that make a round count.", ge=1)


class SplitOptions(Options):
    clients: int | None = option(None, "10 by default, or one for each group.", ge=1, le=1_000_000)
    split: Literal["iid", "dirichlet", "shards", "quantity", "feature", "group"] | None = option(
        None, "How lines are dealt to clients. By default iid, or dirichlet with --alpha."
    )
    alpha: float | None = option(None, "Smaller is more skewed. 0.5 by default.", gt=0, le=1e6)


class SimulationOptions(Options):
    dropout: float = option(0.0, "The chance that a sampled client does not answer.", ge=0, lt=1)
    colluders: int | None = option(
        None, "Clients on the server's side that the masks must withstand. 0 by default.", ge=0
    )
    alone: bool = option(False, "Also train each client alone, and compare on its own lines.")
    personal: bool = option(False, "Also adapt the result to each client, and compare likewise.")
    baselines: bool = option(False, "Also train centrally, and each client alone.")
    engine: Literal["local", "ray"] = option("local", "Where the simulated clients run.")
    ray_address: str | None = option(None, "HOST:PORT of a running Ray cluster's head.")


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


class PrivacyOptions(Options):
    """For simulated and real federations."""

    dp_delta: float | None = option(None, "The delta. 1e-5 by default.", ge=1e-12, lt=1)
    dp_budget: float | None = option(
        None, "The epsilon of all the ledger's runs together. By default the first run's.", gt=0
    )
    dp_ledger: Path | None = option(None, "A ledger to share with other runs on these clients.")
    dp_clip_quantile: float | None = option(
        None, "Adapt the clip norm privately, until this share of updates fits.", gt=0, lt=1
    )
    dp_sample_rate: float | None = option(
        None, "The chance of each line or person to be in a round.", ge=1e-6, le=1
    )
    dp_step: float | None = option(
        None, "How far round 1 moves the weights if all clients agree.", gt=0, le=100
    )
