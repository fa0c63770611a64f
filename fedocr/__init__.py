"""Train tiny text recognizers across many devices, without their images leaving them."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedocr.core.errors import RunError, UserError
from fedocr.core.version import VERSION

if TYPE_CHECKING:
    from fedocr.api import simulate, train
    from fedocr.runtime.reading import Reading
    from fedocr.runtime.recognizer import Recognizer

__version__ = VERSION
__all__ = ["Reading", "Recognizer", "RunError", "UserError", "simulate", "train"]

# Flower reads these on import and calls out unless they are set. Child processes inherit them.
os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
)

_LAZY = {
    "Reading": "fedocr.runtime.reading",
    "Recognizer": "fedocr.runtime.recognizer",
    "simulate": "fedocr.api",
    "train": "fedocr.api",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'fedocr' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
