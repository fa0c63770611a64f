"""One labelled line, as every label format gives it."""

import re
from collections.abc import Callable, Iterable, Iterator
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


def source_files(samples: Iterable[Sample]) -> Iterator[str]:
    """The label files and images that these come from, for a command that must spare them."""
    last = None
    for sample in samples:
        yield sample.path.rpartition("#")[0] if sample.fetch else sample.path
        if (labels := re.sub(r":\d+$", "", sample.origin)) != last:
            yield (last := labels)
