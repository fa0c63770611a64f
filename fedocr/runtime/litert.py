"""Running one LiteRT graph, quietly."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ai_edge_litert.interpreter import Interpreter

_stderr_lock = threading.RLock()
_announced = threading.Event()


@contextmanager
def native_stderr_silenced() -> Iterator[None]:
    """TensorFlow and LiteRT write some notices from C++, past every logging switch."""
    if os.environ.get("FEDOCR_DEBUG") or sys.stderr is None:
        yield
        return
    with _stderr_lock:
        sys.stderr.flush()
        saved, null = os.dup(2), os.open(os.devnull, os.O_WRONLY)
        os.dup2(null, 2)
        try:
            yield
        finally:
            sys.stderr.flush()
            os.dup2(saved, 2)
            os.close(saved)
            os.close(null)


class Graph:
    """A single-threaded interpreter that takes and gives real values. Not thread-safe."""

    def __init__(self, content: bytes) -> None:
        self._interpreter = Interpreter(model_content=content, num_threads=1)
        if _announced.is_set():
            self._interpreter.allocate_tensors()
        else:  # The delegate announces itself once in each process.
            with native_stderr_silenced():
                self._interpreter.allocate_tensors()
            _announced.set()
        inputs = self._interpreter.get_input_details()
        outputs = self._interpreter.get_output_details()
        self.input_shapes = [tuple(detail["shape"]) for detail in inputs]
        self.output_shapes = [tuple(detail["shape"]) for detail in outputs]
        self._inputs = [(detail["index"], *detail["quantization"]) for detail in inputs]
        self.gives_int8 = any(detail["dtype"] == np.int8 for detail in outputs)
        self._outputs = [(detail["index"], *detail["quantization"]) for detail in outputs]

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        for (index, scale, zero), value in zip(self._inputs, inputs, strict=True):
            if scale:
                value = np.rint(value / scale + zero).clip(-128, 127).astype(np.int8)
            self._interpreter.set_tensor(index, value)
        self._interpreter.invoke()
        results = []
        for index, scale, zero in self._outputs:
            value = self._interpreter.get_tensor(index)
            results.append((value.astype(np.float32) - zero) * scale if scale else value)
        return results
