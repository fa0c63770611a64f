"""What the paper-scale models weigh, upload and take to classify, and that each can learn.

python benchmarks/large_alphabet_costs.py [sizes] [heads] [overfit]

Sizes are of files with untrained weights, unpacked, so that the zip flatters none of them.
"""

import argparse
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from flwr.common.serde import recorddict_to_proto
from running import microseconds, print_row
from threadpoolctl import threadpool_limits

from fedocr.core.preprocess import standardize_batch
from fedocr.core.spec import Task
from fedocr.federation.steps.base import Turn
from fedocr.federation.wire.messages import Request, Update
from fedocr.models import PRESETS, design_model
from fedocr.models.backend import tf
from fedocr.models.export import convert, model_file
from fedocr.models.keras_network import KerasNetwork
from fedocr.release.converter import convert_apart
from fedocr.runtime.codes import CODEBOOK, codebook_of
from fedocr.runtime.coding import coding_for
from fedocr.runtime.derived import derived_arrays
from fedocr.runtime.flatbuffer import unpack
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.stepwise import softmax
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings

GBK, EMU_CLASSES = 20_948, 6_372
FULL = {"feed_forward": True, "shared": False, "embedding": "learned"}
TABLE_1 = {
    "ResNet31 and softmax": ("hamming-resnet", FULL | {"head": "softmax"}),
    "MobileNetV2": ("hamming-paper", FULL | {"head": "softmax"}),
    "Hamming classifier": ("hamming-paper", FULL),
    "Hamming embedding": ("hamming-paper", FULL | {"embedding": "codes"}),
    "No feed-forward": ("hamming-paper", {"shared": False}),
    "Shared layers": ("hamming-paper", {}),
}
TEXTS = ["ab", "c", "bca", "dd"]


def network_for(name: str, classes: int, options: dict) -> KerasNetwork:
    alphabet = "".join(map(chr, range(0x4E00, 0x4E00 + classes)))
    return KerasNetwork(design_model(name, Task(alphabet, 1, 10, 3.3), options))


def megabytes(model: ModelFile) -> list[str]:
    """Of every constant in the written file, and of all of it, also in the papers' unit."""
    with TemporaryDirectory() as folder:
        replace(model, weights=None).save(path := Path(folder, "model.fedocr"))
        with zipfile.ZipFile(path) as archive:
            whole = sum(member.file_size for member in archive.infolist())
        stored = ModelFile.load(path)
    buffers = [b.data for g in stored.graphs for b in unpack(g).buffers if b.data is not None]
    weights = sum(array.nbytes for array in [*buffers, *stored.arrays.values()])
    return [f"{weights / 1e6:.2f} MB", f"{whole / 1e6:.2f} MB", f"{whole / 2**20:.1f} MiB"]


def sizes() -> None:
    print_row("step", "weights", "file", "file")
    for step, (name, options) in TABLE_1.items():
        network = network_for(name, GBK, options)
        print_row(step, *megabytes(model := model_file(network, network.initial_weights)))
    print_row("Float16", *megabytes(convert_apart(model, "float16", np.zeros(0))))
    network = network_for("emu-paper-small", EMU_CLASSES, {})
    print_row("emu-paper-small", *megabytes(model_file(network, network.initial_weights)))


def head_costs(network: KerasNetwork) -> tuple[int, int, partial]:
    """Bytes of the classifier and embedding, bytes of an update, and features to probabilities."""
    spec, layout, weights = network.spec, network.layout, network.initial_weights
    arrays = derived_arrays(spec, layout, weights)
    stored = layout.named(weights) | arrays
    ends = sum(a.nbytes for n, a in stored.items() if n.startswith(("classes/", "embedding/")))
    update = Update(weights, 1).content(Turn(Request(1, weights), layout).uploaded)
    features = np.random.default_rng(0).standard_normal((1, spec.options["units"]), np.float32)

    def project(features: tf.Tensor) -> tf.Tensor:
        with network.holding([tf.constant(part) for part in layout.split(weights)]):
            return network.model.head.project(features)

    graph = Graph(convert(project, [tf.TensorSpec(features.shape)], "reading"))
    classify = codebook_of(arrays, spec.classes).settled if CODEBOOK in arrays else softmax
    return ends, recorddict_to_proto(update).ByteSize(), lambda: classify(graph(features)[0][0])


def heads() -> None:
    print_row("model", "head", "classifier and embedding", "upload", "classifier step")
    for name in ("emu", "hamming-paper"):
        kinds = ("softmax", "factorized", PRESETS[name].options["head"])
        costs = {head: head_costs(network_for(name, GBK, {"head": head})) for head in kinds}
        times = microseconds({head: step for head, (_, _, step) in costs.items()})
        twin = [*costs["softmax"][:2], times["softmax"]]
        for head, (ends, upload, _) in costs.items():
            own = zip((ends, upload, times[head]), twin, ("B", "B", "µs"), strict=True)
            print_row(name, head, *(f"{a:,.0f} {unit} ({b / a:.1f}×)" for a, b, unit in own))


def steps_to_overfit(name: str, limit: int = 300) -> int | None:
    """On four noise images, until the network reads them all as it would once exported."""
    spec = design_model(name, Task("abcd", 1, 3, 3))
    network, coding = KerasNetwork(spec), coding_for(spec)
    noise = np.random.default_rng(0).random((4, spec.height // 8, spec.width // 8), np.float32)
    pixels = noise.repeat(8, 1).repeat(8, 2)
    learner = Learner(network, network.initial_weights, LocalSettings(steps=1, learning_rate=0.003))
    loss = np.inf
    for step in range(1, limit + 1):
        # The weights rest once they fit, as at a schedule's end, so that BatchNorm catches up.
        loss = learner.step((pixels, coding.encode(TEXTS)), rate=float(loss > 0.05))
        if not step % 10:
            rows = network.forward(learner.weights, standardize_batch(pixels))
            if [coding.decode(row)[0] for row in rows] == TEXTS:
                return step
    return None


def overfit() -> None:
    for name, preset in PRESETS.items():
        if preset.options.get("backbone", "plain") != "plain":
            print_row(name, steps_to_overfit(name) or "failed")


def main() -> None:
    parts = {part.__name__: part for part in (sizes, heads, overfit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    threadpool_limits(1)
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
