"""What generated lines say."""

from collections.abc import Callable

import numpy as np

TextSource = Callable[[np.random.Generator], str]


def random_strings(
    alphabet: str, min_length: int, max_length: int, repeats: float = 0
) -> TextSource:
    """Uniform strings, with no space at an end or beside another, where nobody could see it.

    `repeats` is the chance that a character is a copy of the one before.
    """
    visible = [char for char in alphabet if not char.isspace()]

    def draw(rng: np.random.Generator) -> str:
        length = rng.integers(max(min_length, 1), max_length + 1)
        text = ""
        for index, chance in zip(
            rng.integers(len(alphabet), size=length).tolist(), rng.random(length), strict=True
        ):
            char = text[-1] if text and chance < repeats else alphabet[index]
            if char.isspace() and (len(text) in (0, length - 1) or text[-1].isspace()):
                char = visible[rng.integers(len(visible))]
            text += char
        return text

    return draw
