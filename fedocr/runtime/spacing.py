"""How far apart counted positions expect characters to be, in Keras and in the C export."""

import numpy as np

MAX_LOG_ODDS = 5.0
"""Keeps the products of many odds within float32."""
PITCH_SPREAD = 0.4
"""Of the logarithm of the distance between neighbours, around that of evenly spaced text."""
TINY = 1e-15


def pitch_odds(columns: int, characters: int) -> np.ndarray:
    """[from, to]: that the next character is in that column."""
    places = np.arange(columns)
    return _plausible(places[None] - places[:, None], columns / characters)


def edge_odds(columns: int, characters: int) -> np.ndarray:
    """[columns]: that the first character is there."""
    pitch = columns / characters
    return _plausible(np.arange(columns) + 0.5 + pitch / 2, pitch)


def _plausible(distance: np.ndarray, pitch: float) -> np.ndarray:
    """Heavy-tailed, so that it guides the first steps and yields to the odds afterwards."""
    surprise = np.log(np.maximum(distance, 1e-3) / pitch) / PITCH_SPREAD
    return ((distance > 0) * (1 + surprise**2 / 4) ** -4).astype(np.float32)
