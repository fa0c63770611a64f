"""Reading labelled lines with weights that are still in training."""

import numpy as np

from fedocr.core.preprocess import inputs_of
from fedocr.data.lines import Lines
from fedocr.runtime.calibration import band_counts
from fedocr.runtime.coding import coding_for
from fedocr.runtime.network import Network, block_size
from fedocr.runtime.reading import Reading, to_reading
from fedocr.runtime.recognizer import TURNED_ODDS, better_way, length_odds, turn


def read_lines(network: Network, weights: np.ndarray, lines: Lines) -> list[Reading]:
    """What a Recognizer with these weights would read without a closer look, in batches. For
    SqueezedText it is the CTC reading, which its boxes and its corrector may differ from.
    """
    coding = coding_for(network.spec)

    def read_upright(chosen: list[np.ndarray]) -> list[Reading]:
        inputs = inputs_of(chosen, network.spec)
        return [to_reading(*coding.decode(rows)) for rows in network.forward(weights, inputs)]

    readings: list[Reading] = []
    block = block_size(network.spec)
    for start in range(0, len(lines), block):
        chosen = [lines.line(index) for index in range(start, min(start + block, len(lines)))]
        found = read_upright(chosen)
        if doubtful := [i for i, reading in enumerate(found) if reading.confidence < TURNED_ODDS]:
            turned = read_upright([turn(chosen[i]) for i in doubtful])
            for index, reading in zip(doubtful, turned, strict=True):
                found[index] = better_way(found[index], reading)
        readings += found
    return readings


def confidence_counts(network: Network, weights: np.ndarray, lines: Lines) -> dict[str, np.ndarray]:
    readings = [
        Reading(reading.text, reading.confidence * length_odds(reading.text, network.spec, True))
        for reading in read_lines(network, weights, lines)
    ]
    return band_counts(lines.texts, readings)
