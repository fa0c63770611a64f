"""All that fedocr takes from tensorflow-model-optimization.

Its wrappers reject Keras 3 models, but its schedules and quantizers work on plain tensors.
"""

import os

from fedocr.models.backend import tf
from fedocr.runtime.litert import native_stderr_silenced

_legacy_switch = os.environ.get("TF_USE_LEGACY_KERAS")
with native_stderr_silenced():
    import tensorflow_model_optimization as tfmot
# The import turns this on, which would put child processes on Keras 2.
os.environ.pop("TF_USE_LEGACY_KERAS", None)
if _legacy_switch is not None:
    os.environ["TF_USE_LEGACY_KERAS"] = _legacy_switch

_quantizers = tfmot.quantization.keras.quantizers


def scheduled_sparsity(final: float, step: int, end_step: int) -> float:
    """The cubic schedule of Zhu and Gupta (2017)."""
    if step >= end_step:
        return final
    schedule = tfmot.sparsity.keras.PolynomialDecay(0.0, final, 0, end_step, frequency=1)
    return float(schedule(tf.constant(step))[1])


def round_activations(x: tf.Tensor) -> tf.Tensor:
    """To 256 levels over the batch's range, with a straight-through gradient."""
    quantizer = _quantizers.LastValueQuantizer(
        8, per_axis=False, symmetric=False, narrow_range=False
    )
    low, high = tf.minimum(tf.reduce_min(x), 0), tf.maximum(tf.reduce_max(x), 1e-6)
    limits = {"min_var": tf.stop_gradient(low), "max_var": tf.stop_gradient(high)}
    return quantizer(x, False, limits)


def round_kernel(kernel: tf.Tensor) -> tf.Tensor:
    """To int8 with a scale for each output channel, with a straight-through gradient."""
    quantizer = _quantizers.LastValueQuantizer(8, per_axis=True, symmetric=True, narrow_range=True)
    matrix = tf.reshape(kernel, [-1, kernel.shape[-1]])
    reach = tf.stop_gradient(tf.maximum(tf.reduce_max(tf.abs(matrix), 0), 1e-12))
    return tf.reshape(quantizer(matrix, False, {"min_var": -reach, "max_var": reach}), kernel.shape)
