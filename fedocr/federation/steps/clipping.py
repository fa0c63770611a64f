"""Bounding each update's norm."""

from dataclasses import replace
from typing import Annotated, Self

from pydantic import Field

from fedocr.federation.steps.base import Step, Turn
from fedocr.federation.steps.options import StepOptions
from fedocr.federation.wire.messages import MAX_CHANGE, Update
from fedocr.privacy.clipping import clipped

ClipNorm = Annotated[float, Field(ge=1e-6, le=MAX_CHANGE)]


class Clipping(Step):
    """The server clips again after it has decoded, so the bound holds whatever came between."""

    clip: ClipNorm

    @classmethod
    def planned(cls, options: StepOptions) -> Self:
        return cls.taken_from(options, clip=options.clip_norm)

    def send(self, update: Update, turn: Turn) -> Update:
        return replace(update, change=clipped(update.change, self.clip))

    def receive(self, update: Update, turn: Turn) -> Update:
        """All weigh the same, or a bad client would claim the most examples."""
        return replace(self.send(update, turn), examples=1)
