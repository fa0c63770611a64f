"""From B-CEDNet's real-valued weights to bits and thresholds, and back.

A block's output is on where `scale * (sum - threshold)` is above 0. A negative BatchNorm scale
turns the kernel's signs instead, so every stored scale is positive.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fedocr.core.spec import Layout, ModelSpec
from fedocr.runtime.bits.plan import EPSILON, KERNEL_STEPS, WORD, Block, blocks_of

ADAPTER, SIGNS, NORMS = "adapter", "signs", "norms"


@dataclass(frozen=True)
class Folded:
    block: Block
    kernel: np.ndarray
    """[taps, outputs] float32 for the adapter, and else [taps * input words, outputs] uint32."""
    thresholds: np.ndarray
    scales: np.ndarray

    @property
    def positives(self) -> np.ndarray:
        """Each output's count of +1 weights. Less the bits that differ, it is the output's sum."""
        return np.bitwise_count(self.kernel).sum(0, dtype=np.int32)

    @property
    def limits(self) -> np.ndarray:
        """An output is on where fewer bits than this differ."""
        return self.positives - np.floor(self.thresholds.clip(-1e6, 1e6)).astype(np.int32)


def pack_bits(bits: np.ndarray) -> np.ndarray:
    """Along the last axis, lowest bit first."""
    return np.packbits(np.ascontiguousarray(bits), -1, "little").view("<u4")


def unpack_bits(words: np.ndarray) -> np.ndarray:
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), -1, bitorder="little")


def fold(spec: ModelSpec, weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of a model file."""
    signs, norms, arrays = [], [], {}
    for block in blocks_of(spec):
        kernel, gamma, beta, mean, variance = (
            weights[f"{block.name}/{part}"]
            for part in ("kernel", "gamma", "beta", "mean", "variance")
        )
        flip = np.where(gamma > 0, 1, -1).astype(np.float32)
        scale = (gamma * flip + 1e-12) / np.sqrt(variance + EPSILON)
        norms.append(np.stack([mean * flip - beta / scale, scale]))
        kernel = kernel.reshape(-1, block.outputs)
        if block.kind == "adapter":
            arrays[ADAPTER] = (np.rint(kernel.clip(-1, 1) * KERNEL_STEPS) * flip).astype("<i2")
        else:
            signs.append(pack_bits(((kernel > 0) == (flip > 0)).T).T.ravel())
    return arrays | {SIGNS: np.concatenate(signs), NORMS: np.hstack(norms).astype("<f4")}


def folded_blocks(spec: ModelSpec, arrays: Mapping[str, np.ndarray]) -> Iterator[Folded]:
    """Sizes are checked here, since the compiled kernels check no index."""
    signs, norms = arrays[SIGNS].astype(np.uint32), arrays[NORMS].astype(np.float32)
    for block in blocks_of(spec):
        taps = block.size**2 * block.inputs
        kernel: np.ndarray
        if block.kind == "adapter":
            kernel = arrays[ADAPTER].reshape(taps, block.outputs).astype(np.float32) / KERNEL_STEPS
        else:
            words, signs = np.split(signs, [taps // WORD * block.outputs])
            kernel = words.reshape(taps // WORD, block.outputs)
        own, norms = np.split(norms, [block.outputs], 1)
        yield Folded(block, kernel, *own.reshape(2, block.outputs).copy())


def unfold(spec: ModelSpec, layout: Layout, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Flat weights with which the Keras model reads the same, for the gradients of an attack."""
    flat = np.ones(layout.size, np.float32)
    named = layout.named(flat)
    for folded in folded_blocks(spec, arrays):
        kernel, name = folded.kernel, folded.block.name
        if folded.block.kind != "adapter":
            kernel = unpack_bits(kernel.T).T * 2.0 - 1
        named[f"{name}/kernel"].flat[:] = kernel
        # The classes' offsets stay offsets: at a scale of 0, their thresholds are huge.
        mean = folded.thresholds * (folded.block.kind != "classes")
        named[f"{name}/gamma"][:] = folded.scales
        named[f"{name}/beta"][:] = (mean - folded.thresholds) * folded.scales
        named[f"{name}/mean"][:], named[f"{name}/variance"][:] = mean, 1 - EPSILON
    return flat
