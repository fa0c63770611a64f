"""Reading lines with a model file."""

import os
import threading
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fedocr.core.boxes import load_line
from fedocr.core.colour import to_grey
from fedocr.core.errors import UserError
from fedocr.core.frames import load_frame
from fedocr.core.images import ImageSource, load_image, load_picture
from fedocr.core.preprocess import scale_line, to_input, to_pixels
from fedocr.core.sample import Sample
from fedocr.core.spec import Grey, ModelSpec
from fedocr.core.wordlist import note_unspellable
from fedocr.runtime.closer import CLOSER_BELOW, CLOSER_ODDS, closer_views
from fedocr.runtime.frame_reading import Located, locate, voted
from fedocr.runtime.locating import Finder
from fedocr.runtime.many import read_all, thread_count
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for
from fedocr.runtime.reading import Reading, to_reading

if TYPE_CHECKING:
    from fedocr.runtime.search import Constraint

TURNED_ODDS = 0.3
"""A reading of the line turned by 180 degrees counts this much against the upright one."""
ODD_LENGTH_ODDS = 0.1
"""A text shorter than any training label is mostly a stray shape, read as a character or two."""
VOTE_BELOW = 0.9
DEFAULT_BEAM = 16
LENGTH_BEAM, MISCOUNT_ODDS = 4, 0.01
"""A text of a usual length replaces one of an odd length, unless it is this much less likely."""


class Look(NamedTuple):
    reading: Reading
    seen: np.ndarray
    """The line as the network saw it for that reading: perhaps turned, trimmed or levelled."""
    is_turned: bool


def better_way(upright: Reading, turned: Reading) -> Reading:
    """Doubt grows with length, so a long line's reading would lose to a scrap of it, turned."""
    if len(upright.text) > 2 * len(turned.text) + 1:
        return upright
    return turned if turned.confidence * TURNED_ODDS > upright.confidence else upright


def length_odds(text: str, spec: ModelSpec, doubts_long: bool) -> float:
    is_odd = len(text) < spec.min_length or (doubts_long and len(text) > spec.max_length)
    return ODD_LENGTH_ODDS if is_odd else 1.0


def turn(line: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(line[::-1, ::-1])


class Recognizer:
    """Reads one line of text from its image, or from a whole frame. Threads may share one."""

    def __init__(
        self, model: ModelFile, beam: int | None = None, constraint: "Constraint | None" = None
    ) -> None:
        self.model = model
        self._spec = model.spec
        self._beam = beam or (DEFAULT_BEAM if constraint else 0)
        self._constraint = constraint
        self.reader = reader_for(model)
        self._finder = Finder.of(model.locator) if model.locator else None
        self._lock = threading.RLock()
        self._glances = self.reader.glances and not (self._beam or self._finder)
        self._twins: list[Recognizer] = []

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        beam: int | None = None,
        pattern: str | None = None,
        words: Iterable[str] | Path | None = None,
        corrector: bool = True,
        encoding: str | None = None,
    ) -> "Recognizer":
        """Open a model file. Decoding is greedy without a `beam`, `pattern` or `words`.

        Args:
            path: A `.fedocr` file, or the name of a shipped base: `digits` or `latin`.
            beam: The width of a beam search, from 1 to 1000.
            pattern: A regular expression that each text must match as a whole.
            words: The allowed texts, or a file with one on each line.
            corrector: If False, SqueezedText gives the characters that its front end finds.
            encoding: That of a word list's file.

        Example:
            >>> recognizer = Recognizer.load("model.fedocr", pattern="[0-9]{5}")
        """
        if beam is not None and not 1 <= beam <= 1000:
            raise UserError(f"the beam width must be from 1 to 1000, not {beam}.")
        constraint = _constraint(pattern, words, encoding)
        model = ModelFile.load(Path(path))
        if constraint and not constraint.can_be_met(model.spec.alphabet):
            raise UserError(
                f"nothing that the pattern or word list allows can be spelled with the alphabet "
                f"of {path}: {model.spec.alphabet[:100]!r}."
            )
        try:
            loaded = cls(model if corrector else model.without_corrector(), beam, constraint)
        except (ValueError, RuntimeError, KeyError) as error:
            raise UserError(f"{path} is damaged ({error}).") from error
        if constraint:
            note_unspellable(constraint.words, loaded.reader.coding.objection, "be read")
        return loaded

    def read(self, image: ImageSource) -> Reading:
        """The text of one image, with its confidence.

        Args:
            image: A path, a PIL image, encoded bytes, a binary file, or an array as OpenCV gives
                it: grey, BGR or BGRA, or a mask of 0 and 1.

        Example:
            >>> reading = recognizer.read("photo.jpg")
            >>> reading.text, reading.confidence
        """
        if self._finder:
            return self.read_located(self.locate(image))
        if self._glances and isinstance(image, np.ndarray):
            with self._lock:
                if found := self.reader.glance([image])[0]:
                    return self._settled(0, *found)
        if not self._glances or isinstance(image, np.ndarray | Sample):
            return self._read_grey(_load_line(image, self._spec.grey))
        picture = load_picture(image, self._spec.grey)
        return self._glance([picture])[0] or self._read_grey(to_grey(picture, self._spec.grey))

    def _read_some(self, images: list[ImageSource]) -> Iterator[Reading]:
        glanced = self._glance(images) if self._glances else [None] * len(images)
        return (found or self.read(image) for found, image in zip(glanced, images, strict=True))

    def _glance(self, images: list[ImageSource]) -> list[Reading | None]:
        """Those that the reader takes straight from their arrays."""
        with self._lock:
            glanced = enumerate(self.reader.glance(images))
            return [found and self._settled(position, *found) for position, found in glanced]

    def _settled(self, position: int, text: str, confidence: float) -> Reading:
        """As `look_at`. Most lines are sure and of a usual length, and need none of its work."""
        spec, calibration = self._spec, self.model.doubt.calibration
        if text and confidence >= CLOSER_BELOW and spec.min_length <= len(text) <= spec.max_length:
            return Reading(text, calibration(confidence) if calibration else confidence)
        line = self.reader.glanced_line(position)
        return self._look_again(line, self._counted(line, to_reading(text, confidence))).reading

    def _read_grey(self, grey: np.ndarray) -> Reading:
        reading = self.read_line(line := scale_line(grey, self._spec))
        if not reading.boxes:
            return reading
        scales = grey.shape[1] / line.shape[1], grey.shape[0] / line.shape[0]
        boxes = tuple(box.scaled(*scales, *grey.shape) for box in reading.boxes)
        return Reading(reading.text, reading.confidence, boxes)

    def read_many(
        self, images: Iterable[ImageSource], *, workers: int | None = None
    ) -> list[Reading]:
        """A reading for each image, in their order. An error names the image's position.

        Args:
            images: Each as `read` takes it. Threads share a list of arrays, paths or bytes.
            workers: The most threads. By default one for each core, up to four.

        Example:
            >>> [reading.text for reading in recognizer.read_many(["a.png", "b.png"])]
        """
        others = thread_count(images, workers) - 1
        if type(self).read is not Recognizer.read:  # Twins and glances would go past a subclass's.
            return read_all([lambda some: map(self.read, some)], images)
        while len(self._twins) < others:
            self._twins.append(Recognizer(self.model, self._beam, self._constraint))
        return read_all([one._read_some for one in (self, *self._twins[:others])], images)

    def locate(self, image: ImageSource) -> Located:
        """The line that the locator finds. A sample's own box plays no part."""
        if not self._finder:
            raise UserError("this model has no locator. Train one on labels with a `box` column.")
        frame, size = load_frame(image)
        (located,) = locate(self._finder, [frame], self._spec)
        return replace(located, scale=size / (frame.width, frame.height))

    def read_located(self, located: Located) -> Reading:
        """A doubtful line is tried on its head, and then cut in other ways, which vote."""
        if not located.score:
            return Reading("", 0.0)
        reading = self._read_once(located.line)
        if reading.confidence < TURNED_ODDS:
            other = self._read_once((turned := located.turned()).line)
            if better_way(reading, other) is other:
                located, reading = turned, other
        if reading.confidence < VOTE_BELOW and reading.boxes is None:
            reading = voted([reading, *map(self._read_once, located.other_cuts())])
        return located.placed(reading)

    def _read_once(self, line: np.ndarray) -> Reading:
        reading, doubt = self._read_upright(line), self.model.doubt
        odds = length_odds(reading.text, self._spec, doubt.closer_look)
        sure = doubt.calibration(reading.confidence) if doubt.calibration else reading.confidence
        return replace(reading, confidence=odds * sure if reading.text else 0.0)

    def line_in(self, image: ImageSource) -> np.ndarray:
        """What the recognizer is shown of an image, at its own scale."""
        if self._finder:
            return self.locate(image).line
        return scale_line(_load_line(image, self._spec.grey), self._spec)

    def read_example(self, image: np.ndarray) -> Reading:
        """As training keeps it: a whole frame if the model has a locator, or else a scaled line."""
        return self.read(image) if self._finder else self.read_line(image)

    def read_line(self, line: np.ndarray) -> Reading:
        """Read a grey line that already has the model's height."""
        return self.look_at(line).reading

    def label_probability(self, image: ImageSource, text: str) -> float:
        """The probability that the model gives to `text`, whichever way up the line is."""
        text = unicodedata.normalize("NFC", text)
        if self.reader.coding.objection(text):
            return 0.0
        line = self.line_in(image)
        both = [to_input(to_pixels(way, self._spec), self._spec) for way in (line, turn(line))]
        with self._lock:
            return float(np.exp(max(self.reader.log_likelihood(way, text) for way in both)))

    def probabilities(self, pixels: np.ndarray) -> np.ndarray:
        """[height, width] pixels on the 0-1 scale give [steps, classes]."""
        with self._lock:
            return self.reader.probabilities(to_input(pixels, self._spec))

    def look_at(self, line: np.ndarray) -> Look:
        """Models learn to find no text in an upside-down line, so a doubtful line is turned."""
        return self._look_again(line, self._read_upright(line))

    def _look_again(self, line: np.ndarray, upright: Reading) -> Look:
        reading = upright
        if upright.confidence < TURNED_ODDS:
            turned = self._read_upright(turn(line))
            if turned.boxes:
                turned = replace(turned, boxes=tuple(b.turned(*line.shape) for b in turned.boxes))
            reading = better_way(upright, turned)
        is_turned, doubt = reading is not upright, self.model.doubt
        seen, confidence, trust = turn(line) if is_turned else line, self._weighed(reading), 1.0
        if doubt.closer_look and confidence < CLOSER_BELOW and reading.boxes is None:
            shortest = len(reading.text)  # No character may get lost, but for a doubtful stray one.
            if reading.confidence < CLOSER_BELOW:
                shortest = min(shortest, self._spec.max_length)
            for view in closer_views(seen, self._spec):
                closer = self._read_upright(view)
                weight = self._weighed(closer)
                if len(closer.text) >= shortest and CLOSER_ODDS * weight > trust * confidence:
                    seen, reading, confidence, trust = view, closer, weight, CLOSER_ODDS
                if trust * confidence >= CLOSER_BELOW:
                    break
        if doubt.calibration:
            odds = length_odds(reading.text, self._spec, doubt.closer_look)
            confidence = odds * doubt.calibration(reading.confidence)
        return Look(Reading(reading.text, trust * confidence, reading.boxes), seen, is_turned)

    def _weighed(self, reading: Reading) -> float:
        odds = length_odds(reading.text, self._spec, self.model.doubt.closer_look)
        return reading.confidence * odds

    def _read_upright(self, line: np.ndarray) -> Reading:
        with self._lock:
            return self._counted(line, self.reader.read_line(line, self._beam, self._constraint))

    def _counted(self, line: np.ndarray, reading: Reading) -> Reading:
        if not (self._is_miscounted(reading.text) and self._constraint is None):
            return reading
        usual = self.reader.recount(line, LENGTH_BEAM)
        return usual if usual.confidence > MISCOUNT_ODDS * reading.confidence else reading

    def _is_miscounted(self, text: str) -> bool:
        """CTC knows nothing of lengths, so it may drop a faint character or add a stray one."""
        spec = self._spec
        is_near = max(spec.min_length - 2, 1) <= len(text) <= spec.max_length + 2
        is_odd = is_near and not spec.min_length <= len(text) <= spec.max_length
        return is_odd and spec.coding == "ctc" and self.model.doubt.closer_look


def _load_line(image: ImageSource, grey: Grey) -> np.ndarray:
    return load_line(image, grey) if isinstance(image, Sample) else load_image(image, grey)


def _constraint(
    pattern: str | None, words: Iterable[str] | Path | None, encoding: str | None
) -> "Constraint | None":
    if pattern is None and words is None:
        return None
    from fedocr.runtime.search import Constraint

    if words is None:
        return Constraint.from_pattern(str(pattern))
    if pattern is not None:
        raise UserError("give a pattern or a word list, not both.")
    if isinstance(words, str | Path):
        return Constraint.from_word_file(Path(words), encoding)
    return Constraint.from_words(words)
