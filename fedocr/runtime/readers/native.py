"""An int8 CTC model on runtime/native. It reads as `PlainReader` does, but faster."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.native.network import NativeNetwork
from fedocr.runtime.readers.plain import PlainReader
from fedocr.runtime.reading import Reading, to_reading

if TYPE_CHECKING:
    from fedocr.runtime.search import Constraint


class NativeReader(PlainReader):
    def __init__(self, model: ModelFile, network: NativeNetwork) -> None:
        super().__init__(model)
        self._network, self.glances = network, not model.spec.trim

    @classmethod
    def of(cls, model: ModelFile) -> "NativeReader | None":
        network = None if model.arrays else NativeNetwork.of(model.read_graph, model.spec)
        return cls(model, network) if network else None

    def glance(self, images: list[Any]) -> list[tuple[str, float] | None]:
        return self._network.read_pictures(images)

    def glanced_line(self, position: int) -> np.ndarray:
        return self._network.line(position)

    def read_line(self, line: np.ndarray, beam: int, constraint: "Constraint | None") -> Reading:
        if not self._network.takes(line):
            return super().read_line(line, beam, constraint)
        if beam:
            return self._decode(self._network.probabilities(line), beam, constraint)
        return to_reading(*self._network.read_ctc(line))

    def recount(self, line: np.ndarray, beam: int) -> Reading:
        found = self._network.takes(line) and self._network.search_lengths(line, beam)
        return to_reading(*found) if found else super().recount(line, beam)
