"""The `[stickers]` table of a recipe."""

from typing import Annotated

from pydantic import Field, field_validator, model_validator

from fedocr.core.options import Options

Share = Annotated[float, Field(ge=0, le=1)]
Stretch = Annotated[float, Field(ge=0.1, le=5)]


class Stickers(Options):
    """Lines of one length that a run makes for itself: composed from `data`, or else rendered."""

    lines: int = Field(10_000, ge=1, le=100_000)
    test_lines: int = Field(2000, ge=1, le=100_000)
    length: int = Field(8, ge=1, le=32)
    spacing: float = Field(0.0, ge=0, le=4)
    composed: bool = False
    ignore_groups: bool = False
    spaces: bool = False
    char_width: tuple[Stretch, Stretch] = (1.0, 1.0)
    background: tuple[Share, Share] = (1.0, 1.0)
    contrast: tuple[Share, Share] = (1.0, 1.0)
    light_on_dark: Share = 0.0

    @field_validator("char_width", "background", "contrast")
    @classmethod
    def _ascending(cls, bounds: tuple[float, float]) -> tuple[float, float]:
        if bounds[0] > bounds[1]:
            raise ValueError("a range is [low, high]")
        return bounds

    @model_validator(mode="after")
    def _one_source(self) -> "Stickers":
        drawn = ("spaces", "char_width", "background", "contrast", "light_on_dark")
        for name in drawn if self.composed else ("ignore_groups",):
            if getattr(self, name) != Stickers.model_fields[name].default:
                raise ValueError(f"{name} needs composed = {str(not self.composed).lower()}")
        return self
