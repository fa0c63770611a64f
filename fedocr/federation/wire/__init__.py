"""What crosses the wire, and how it is sent."""

import logging
import os

import flwr  # noqa: F401 (it sets up its logger on import)

if not os.environ.get("FEDOCR_DEBUG"):
    logging.getLogger("flwr").setLevel(logging.ERROR)
