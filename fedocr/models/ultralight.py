"""The CRNN of the Ultra Light OCR competition report (Zhang et al., 2021): MobileNetV3, two
BiLSTM layers and CTC.
"""

from typing import Any

from fedocr.core.errors import UserError
from fedocr.core.spec import ModelSpec
from fedocr.models import layers
from fedocr.models.backend import keras
from fedocr.models.crnn import Crnn
from fedocr.models.family import CLASS_LAYER, GraphPlan
from fedocr.models.mobilenet import STAGES, mobilenet_v3


class UltraLightCrnn(Crnn):
    def stride(self, options: dict[str, Any]) -> int:
        return 8 if options["wide_field"] else 4

    def build(self, spec: ModelSpec) -> keras.Model:
        options = spec.options
        if options["size"] not in STAGES or options["dropout"] >= 1:
            raise UserError("the model option 'size' is 'small' or 'large'; 'dropout' is below 1.")
        image = keras.Input((spec.height, spec.width, 1))
        x = mobilenet_v3(
            image, options["size"], options["multiplier"], options["wide_field"], options["dropout"]
        )
        x = layers.bilstm(layers.as_sequence(x), options["units"], "neck0", looped=True)
        x = layers.bilstm(x, options["units"], "neck1", looped=True)
        return keras.Model(image, keras.layers.Dense(spec.classes, name=CLASS_LAYER)(x))

    def graph_plan(self, spec: ModelSpec) -> GraphPlan:
        """Batch normalization sees one chunk at a time."""
        return GraphPlan(3 if spec.options["size"] == "small" else 2, training=True, binds=True)
