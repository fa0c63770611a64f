"""The process of Flower's SuperLink. It ends with its parent, however that dies."""

import os
import sys
import threading

from fedocr.deploy.common.flower_internals import run_superlink


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # The parent holds the pipe's other end, and never writes.
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    run_superlink()
