"""The bounded settings of local training: all that a server can ask of a client."""

import math
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from fedocr.runtime.pattern_task import checked_pattern

Chance = Annotated[float, Field(ge=0, le=1)]


class LocalSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    steps: int = Field(ge=1, le=10_000_000)
    batch_size: int = Field(default=16, ge=1, le=1024)
    learning_rate: float = Field(ge=0, le=10)
    optimizer: Literal["muon", "adam", "sgd"] = "muon"
    weight_decay: float = Field(default=0.0, ge=0, le=1)
    proximal_mu: float = Field(default=0.0, ge=0, le=1000)
    sam: float = Field(default=0.0, ge=0, le=10)
    """The radius of sharpness-aware minimization; 0 is off."""
    augment: dict[str, Chance] = Field(default_factory=dict)
    careless: Chance = 0.0
    """How much of the usual share of lines is cropped carelessly."""
    upright: bool = True
    """Whether lines that lie upside down are looked for, and turned."""
    quantize: Literal["int8", "binary"] | None = None
    adversarial: Chance = 0.0
    adversarial_steps: int = Field(default=3, ge=1, le=50)
    locator_share: float = Field(default=0.0, ge=0, le=10)
    """A locator's steps for each of the recognizer's."""
    pattern: str | None = None
    """What a site's own labels must fit."""
    seed: int = Field(default=0, ge=0, lt=2**63)

    @property
    def locator_views(self) -> int:
        """How many a turn trains the locator on, which a site's policy counts as work."""
        return math.ceil(self.locator_share * self.steps) * self.batch_size

    @field_validator("pattern")
    @classmethod
    def _usable(cls, pattern: str | None) -> str | None:
        return checked_pattern(pattern) or None

    @field_validator("augment")
    @classmethod
    def _known_steps(cls, chances: dict[str, float]) -> dict[str, float]:
        from fedocr.data.augment import NAMES

        if unknown := chances.keys() - set(NAMES):
            raise ValueError(f"no step is called {min(unknown)!r}. They are: {', '.join(NAMES)}")
        return chances
