"""The released `clients/camera.py` imports this name."""

from fedocr.core.files import write_atomic

__all__ = ["write_atomic"]
