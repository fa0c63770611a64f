"""The one place that imports TensorFlow and Keras, with their log noise off."""

import logging
import os
from contextlib import suppress

from fedocr.runtime.litert import native_stderr_silenced

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["KERAS_BACKEND"] = "tensorflow"

with native_stderr_silenced():
    import keras
    import tensorflow as tf

    # Runs spread clients and operations over the cores. Threads within an operation would only
    # compete with them, and make sums depend on the machine.
    with suppress(RuntimeError):  # The host program has already started TensorFlow.
        tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.list_physical_devices()  # Looking for a GPU logs an error where there is none.

if not os.environ.get("FEDOCR_DEBUG"):
    tf.get_logger().setLevel(logging.ERROR)
    logging.getLogger("absl").setLevel(logging.ERROR)

__all__ = ["keras", "tf"]
