"""What generated lines say."""

from collections.abc import Callable, Sequence

import numpy as np

from fedocr.core.errors import UserError
from fedocr.runtime.constraint import Constraint
from fedocr.runtime.pattern import PatternGraph

PATTERN_ATTEMPTS = 5000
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


def from_words(words: Sequence[str]) -> TextSource:
    return lambda rng: words[int(rng.integers(len(words)))]


def mixed(first: TextSource, second: TextSource, share: float) -> TextSource:
    """`share` of the texts come from the first source."""
    return lambda rng: (first if rng.random() < share else second)(rng)


def of_wrong_length(alphabet: str, min_length: int, max_length: int) -> TextSource:
    """Strings that are one or two characters too short or too long."""
    lengths = [n for n in (min_length - 2, min_length - 1, max_length + 1, max_length + 2) if n > 0]
    sources = [random_strings(alphabet, length, length) for length in lengths]
    return lambda rng: sources[rng.integers(len(sources))](rng)


def from_pattern(
    pattern: str, alphabet: str, min_length: int, max_length: int
) -> tuple[TextSource, str]:
    """Random strings that fit a regular expression, and the characters that they can hold."""
    tests = [test for test in PatternGraph(pattern).tests if test]
    alphabet = "".join(char for char in alphabet if any(test.fullmatch(char) for test in tests))
    automaton = Constraint.from_pattern(pattern).automaton(alphabet)

    def attempt(rng: np.random.Generator) -> str | None:
        state, text = automaton.start, ""
        while True:
            room = max_length - len(text)
            able = [moves.classes for moves in automaton.moves(state) if moves.remaining < room]
            may_end = automaton.accepts(state) and len(text) >= min_length
            # Each kind of move is as likely as any other, so that a repeat soon gives way.
            choice = rng.integers(len(able) + may_end) if able else 0
            if choice == len(able):
                return text if may_end else None
            index = int(rng.choice(able[choice]))
            state, text = automaton.step(state, index), text + alphabet[index - 1]

    def draw(rng: np.random.Generator) -> str:
        for _ in range(PATTERN_ATTEMPTS):
            if text := attempt(rng):
                return text
        raise UserError(
            f"found no text of {min_length} to {max_length} characters that fits {pattern}. "
            "Check --length and --alphabet."
        )

    return draw, alphabet
