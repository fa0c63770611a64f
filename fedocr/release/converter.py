"""LiteRT's converter in a process of its own, because quantizing can crash it outright."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fedocr.core.errors import RunError
from fedocr.runtime.flatbuffer import has_loops
from fedocr.runtime.modelfile import ModelFile

TIME_LIMIT = 1800
COMMAND = [sys.executable, "-P", "-m", __name__]


def convert_apart(model: ModelFile, precision: str, calibration: np.ndarray) -> ModelFile:
    """With new graphs for `model.weights`. `calibration` holds standardized inputs for int8."""
    with TemporaryDirectory(prefix="fedocr-") as name:
        folder = Path(name)
        model.save(folder / "model.fedocr")
        np.save(folder / "calibration.npy", calibration)
        try:
            done = subprocess.run(
                [*COMMAND, name, precision], capture_output=True, text=True, timeout=TIME_LIMIT
            )
        except subprocess.TimeoutExpired as error:
            raise RunError(f"converting to {precision} took over {TIME_LIMIT} s.") from error
        if done.returncode:
            last_words = (done.stderr.strip().splitlines() or ["no message"])[-1][:300]
            raise RunError(
                f"LiteRT's converter failed on {precision} (status {done.returncode}: "
                f"{last_words}). The source model is unharmed; try another precision."
            )
        return ModelFile.load(folder / "converted.fedocr", None)


def _convert(folder: Path, precision: str) -> None:
    from fedocr.models.backend import tf
    from fedocr.models.export import model_file
    from fedocr.models.keras_network import KerasNetwork

    model, calibration = (
        ModelFile.load(folder / "model.fedocr", None),
        np.load(folder / "calibration.npy"),
    )
    network = KerasNetwork(model.spec)
    options: dict[str, Any] = {"optimizations": [tf.lite.Optimize.DEFAULT]}
    if precision == "float16":
        options["target_spec"] = tf.lite.TargetSpec(supported_types=[tf.float16])
    elif network.family.allows_int8_activations(model.spec) and not has_loops(model.read_graph):
        options |= {
            "representative_dataset": lambda: ([line[None]] for line in calibration),
            "target_spec": tf.lite.TargetSpec([tf.lite.OpsSet.TFLITE_BUILTINS_INT8]),
            "inference_input_type": tf.int8,
            "inference_output_type": tf.int8,
        }
    assert model.weights is not None
    converted = model_file(network, model.weights, **options)
    replace(converted, weights=None).save(folder / "converted.fedocr")


if __name__ == "__main__":
    _convert(Path(sys.argv[1]), sys.argv[2])
