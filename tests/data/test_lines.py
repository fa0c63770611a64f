import tracemalloc

import numpy as np

from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec
from fedocr.data import lines as module
from fedocr.data.lines import Lines


def test_pixels_past_the_limit_leave_memory_and_come_back_whole(monkeypatch):
    monkeypatch.setattr(module, "MEMORY_BYTES", 2**18)
    spec = ModelSpec("any", "1", 1, 1, 32, 400, False, "ctc", 100)

    def image(index):
        return np.random.default_rng(index).integers(0, 256, (32, 300 + index % 100), np.uint8)

    tracemalloc.start()
    lines = Lines.load((Sample("", "1", fetch=lambda i=i: image(i)) for i in range(2000)), spec)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 32 * 300 / 5
    assert all(np.array_equal(lines.line(index), image(index)) for index in (0, 777, 1999))
