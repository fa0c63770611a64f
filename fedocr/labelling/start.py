"""Telling, without any label, that a model is too weak to teach itself."""

from dataclasses import dataclass

from fedocr.core.terminal import note
from fedocr.data.lines import Lines

PROBED = 256
WEAK_BELOW = 0.5
"""Of the pictures. The share that a model is sure of is near the share that it reads right."""
ENOUGH_LABELS = 100
"""With so many real ones, a model outgrows its start."""


@dataclass(frozen=True)
class Start:
    sure_share: float
    """Of the pictures, with the starting weights and the teacher."""
    labelled: int
    has_teacher: bool

    @classmethod
    def of(cls, lines: Lines, probed: Lines, kept: Lines) -> "Start":
        has_teacher = any(sample.hint for sample in probed.samples)
        return cls(len(kept) / len(probed), len(lines.labelled()), has_teacher)

    @property
    def is_weak(self) -> bool:
        return self.sure_share < WEAK_BELOW and self.labelled < ENOUGH_LABELS

    def tell(self) -> None:
        who = "the model and its teacher are" if self.has_teacher else "the model is"
        found = f"{who} sure of {self.sure_share:.0%} of the unlabelled pictures"
        if not self.is_weak:
            note(f"At the start, {found}.")
            return
        teacher = "another --teacher" if self.has_teacher else "a --teacher"
        labels = "more labels" if self.labelled else "a few labels with --data"
        note(
            f"warning: a weak start: {found}. Self-training would confirm its own errors, and grow "
            f"sure of them. Give {teacher}, or {labels}, and check that --pattern fits the "
            "pictures."
        )
