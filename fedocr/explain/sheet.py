"""A column of panels under one line's reading."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from fedocr.core.errors import UserError
from fedocr.core.preprocess import to_input, to_pixels
from fedocr.data.synth.fonts import find_fonts
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.reading import Box, Reading

WIDTH, TITLE = 9.0, 0.45
"""Inches."""
MOST_CLASSES = 16


class Sheet:
    """Draws the `Panels` that a reader asks for."""

    def __init__(self, model: ModelFile, line: np.ndarray, reading: Reading) -> None:
        self.model, self.spec, self.line, self.reading = model, model.spec, line, reading
        self.verdict = reading
        """For the heading. In a frame it also has the locator's doubt."""
        self.image = to_input(to_pixels(line, self.spec), self.spec)
        self._panels: list[tuple[str, float, Callable[[Axes], Any]]] = []

    def add(self, title: str, inches: float, draw: Callable[[Axes], Any]) -> None:
        self._panels.append((title, inches, draw))

    def add_line(
        self, title: str, spans: Sequence[tuple[float, float]] = (), boxes: Sequence[Box] = ()
    ) -> None:
        rows, columns = self.line.shape

        def draw(axes: Axes) -> None:
            axes.imshow(self.line, "gray", extent=(0, columns, rows, 0), aspect="auto")
            for span in spans:
                axes.axvspan(*span, color="orange", alpha=0.3, lw=0)
            label = self.text_style | {"color": "white", "backgroundcolor": "red", "va": "top"}
            for box in boxes:
                place = (box.x, box.y), box.width, box.height
                axes.add_patch(Rectangle(*place, fill=False, ec="red", lw=1.5))
                axes.text(max(box.x, 0), max(box.y, 0), self.shown(box.character), label)
            axes.set(xlim=(0, columns), ylim=(rows, 0), xticks=[], yticks=[])

        self.add(title, min(max(WIDTH * rows / columns, 0.5), 2), draw)

    def add_map(self, title: str, values: np.ndarray, names: Sequence[str] = ()) -> None:
        def draw(axes: Axes) -> None:
            extent = (0, self.spec.width, len(values) - 0.5, -0.5)
            axes.imshow(values, "viridis", extent=extent, aspect="auto", interpolation="nearest")
            axes.set(xlim=(0, self.line.shape[1]), xticks=[])
            axes.set_yticks(range(len(names)), names, **self.text_style)

        self.add(title, 0.18 * len(names) + 0.2 if names else 1.6, draw)

    def add_classes(self, title: str, scores: np.ndarray, nothing: str) -> None:
        shown = self.leading(scores)
        self.add_map(title, scores[:, shown].T, [self.name(label, nothing) for label in shown])

    def add_salience(self, title: str, values: np.ndarray, inches: float) -> None:
        def draw(axes: Axes) -> None:
            extent = (0, self.spec.width, self.spec.height, 0)
            axes.imshow(values, "magma", vmin=0, vmax=1, extent=extent, aspect="auto")
            axes.set(xlim=(0, self.line.shape[1]), xticks=[], yticks=[])

        self.add(title, inches, draw)

    def add_slots(self, probabilities: np.ndarray) -> None:
        """As GeoTRNet's Figure 2."""
        places, shown = [str(n + 1) for n in range(self.spec.steps)], self.leading(probabilities)
        if insides := self._insides():
            latent, scores, positions = insides
            self.add_map("Latent features", latent.T)
            self.add_classes("Class scores by column", scores, "pad")
            self.add_map("Position weights", positions.T, places)

        def draw(axes: Axes) -> None:
            axes.imshow(probabilities[:, shown].T, "viridis", vmin=0, vmax=1, aspect="auto")
            axes.set_xticks(range(len(places)), places)
            names = [self.name(label, "pad") for label in shown]
            axes.set_yticks(range(len(shown)), names, **self.text_style)

        self.add("Output: each position's probabilities", 0.18 * len(shown) + 0.2, draw)

    def _insides(self) -> tuple[np.ndarray, ...]:
        """Only the Keras network shows them, and a device has no TensorFlow to build it."""
        if (weights := self.model.weights) is None or not find_spec("tensorflow"):
            return ()
        from fedocr.models.keras_network import KerasNetwork

        network = KerasNetwork(self.spec)
        with network.holding(network.split(weights)):
            return network.family.insides(network.model, self.image[None, :, :, None])

    def add_table(self, title: str, rows: list[list[str]]) -> None:
        def draw(axes: Axes) -> None:
            axes.set(xlim=(0, len(rows[0])), ylim=(len(rows), 0))
            axes.set_axis_off()
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    colour = "dimgrey" if column else "black"
                    axes.text(column, row + 0.5, cell, va="center", color=colour, **self.text_style)

        self.add(title, 0.25 * len(rows) + 0.1, draw)

    def leading(self, scores: np.ndarray) -> list[int]:
        count = max(MOST_CLASSES, len(set(self.reading.text)) + 1)
        return sorted(np.argsort(-scores.max(0), kind="stable")[:count].tolist())

    def name(self, label: int, nothing: str) -> str:
        return self.shown(self.spec.alphabet[label - 1]) if label else nothing

    def shown(self, text: str) -> str:
        """A character that no font here can draw is given by its code point."""
        drawn = self._fonts[1]
        return "".join(c if c in drawn and c.isprintable() else f"<{ord(c):04X}>" for c in text)

    @property
    def text_style(self) -> dict[str, Any]:
        return {"family": self._fonts[0], "parse_math": False, "fontsize": 10}

    @cached_property
    def _fonts(self) -> tuple[list[str], set[str]]:
        """Matplotlib's own font and, for the characters that it lacks, others."""
        families = ["DejaVu Sans"]
        drawn = set(
            map(chr, font_manager.get_font(font_manager.findfont(families[0])).get_charmap())
        )
        if lacking := "".join(sorted(set(self.spec.alphabet) - drawn)):
            with suppress(UserError, RuntimeError):
                for font in sorted(find_fonts(lacking), key=lambda font: -len(font.characters)):
                    if isinstance(font.source, Path) and font.characters & set(lacking) - drawn:
                        font_manager.fontManager.addfont(font.source)
                        families.append(font_manager.get_font(font.source).family_name)
                        drawn |= font.characters
        return families, drawn

    def figure(self) -> Figure:
        heights = [inches for _, inches, _ in self._panels]
        size = (WIDTH, sum(heights) + TITLE * (len(heights) + 1))
        figure = Figure(size, dpi=110, layout="constrained")
        column = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        for axes, (title, _, draw) in zip(column, self._panels, strict=True):
            axes.set_title(title, loc="left", **self.text_style)
            draw(axes)
        text, confidence = self.shown(self.verdict.text), self.verdict.confidence
        said = f"reads “{text}” with confidence {confidence:.2f}" if text else "finds no text"
        figure.suptitle(f"{self.spec.model} {said}", **self.text_style | {"fontsize": 13})
        return figure
