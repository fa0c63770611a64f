"""Binary kernels at one bit each: cut out of a float graph to store it, and put back to run it."""

import numpy as np

Span = tuple[int, int, int]
"""A [channels, inputs] float32 kernel in a graph's bytes: its offset and those two sizes."""


def _kernel(graph: bytearray, span: Span) -> np.ndarray:
    offset, channels, inputs = span
    return np.frombuffer(graph, "<f4", channels * inputs, offset).reshape(channels, inputs)


def cut_signs(graph: bytes, spans: tuple[Span, ...]) -> tuple[bytes, bytes]:
    """The graph with zeros for those kernels, and for each its scales and then its sign bits."""
    hollow, packed = bytearray(graph), b""
    for span in spans:
        kernel = _kernel(hollow, span)
        packed += np.abs(kernel[:, 0]).tobytes() + np.packbits(np.signbit(kernel)).tobytes()
        kernel[...] = 0
    return bytes(hollow), packed


def restore_signs(hollow: bytes, packed: bytes, spans: tuple[Span, ...]) -> bytes:
    graph, at = bytearray(hollow), 0
    for span in spans:
        kernel = _kernel(graph, span)
        scales = np.frombuffer(packed, "<f4", len(kernel), at)[:, None]
        bits = np.frombuffer(packed, np.uint8, -(-kernel.size // 8), at + scales.nbytes)
        negative = np.unpackbits(bits, count=kernel.size).reshape(kernel.shape)
        kernel[...] = np.where(negative, -scales, scales)
        at += scales.nbytes + bits.nbytes
    return bytes(graph)
