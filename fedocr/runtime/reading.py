"""What was read."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, slots=True)
class Box:
    """Where a character is, in pixels from the top left."""

    character: str
    x: float
    y: float
    width: float
    height: float
    confidence: float

    def turned(self, rows: int, columns: int) -> "Box":
        return replace(self, x=columns - self.x - self.width, y=rows - self.y - self.height)

    def scaled(self, across: float, down: float, rows: int, columns: int) -> "Box":
        """In whole pixels, within an image of this size."""
        x, y = (
            min(max(round(start), 0), size - 1)
            for start, size in ((self.x * across, columns), (self.y * down, rows))
        )
        right = min(round((self.x + self.width) * across), columns)
        bottom = min(round((self.y + self.height) * down), rows)
        return Box(self.character, x, y, max(right - x, 1), max(bottom - y, 1), self.confidence)


@dataclass(frozen=True, slots=True)
class Reading:
    text: str
    confidence: float
    """An estimate of the chance that the whole text is right; 0 when no text was found."""
    boxes: tuple[Box, ...] | None = None
    """One for each character, from a model that locates them."""
    box: tuple[float, ...] | None = None
    """From a model with a locator: x and y of the line's corners, clockwise from its top left."""


def to_reading(text: str, confidence: float, boxes: tuple[Box, ...] | None = None) -> Reading:
    return Reading(text, confidence if text else 0.0, boxes)
