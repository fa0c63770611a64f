"""One labelled line, as every label format gives it."""

from collections.abc import Callable
from dataclasses import dataclass

MAX_LABEL_LENGTH = 200


@dataclass(frozen=True, slots=True)
class Sample:
    path: str
    """The image file, or `container#key` for an image stored inside another file."""
    text: str
    group: str | None = None
    origin: str = ""
    """Where the label stands, as `file:line`, for messages."""
    fetch: Callable[[], object] | None = None
    """Gives the encoded bytes or the pixel array of an image that is not a file of its own."""
    box: tuple[float, ...] | None = None
    """Where the line lies in the image: x and y of four corners, clockwise from its top left."""
