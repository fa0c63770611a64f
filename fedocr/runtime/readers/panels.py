"""What a reader may ask to have drawn. `fedocr explain` does the drawing."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fedocr.runtime.reading import Box


class Panels(Protocol):
    """Each call adds one, under the last. Places are in pixels of the scaled line."""

    def name(self, label: int, nothing: str) -> str:
        """A class as it can be shown. Class 0 is called `nothing`."""

    def add_line(
        self, title: str, spans: Sequence[tuple[float, float]] = (), boxes: Sequence[Box] = ()
    ) -> None: ...

    def add_map(self, title: str, values: np.ndarray, names: Sequence[str] = ()) -> None:
        """[rows, steps] values, whose steps lie under the image's columns."""

    def add_classes(self, title: str, scores: np.ndarray, nothing: str) -> None:
        """[steps, classes] scores, of the classes that score highest anywhere."""

    def add_salience(self, title: str, values: np.ndarray, inches: float) -> None:
        """[rows, columns] probabilities that cover the image."""

    def add_slots(self, probabilities: np.ndarray) -> None:
        """[positions, classes], after the network's insides if they can be had."""

    def add_table(self, title: str, rows: list[list[str]]) -> None: ...
