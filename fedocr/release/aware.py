"""A network that trains as its int8 form will read."""

from typing import Any

from fedocr.core.spec import ModelSpec
from fedocr.models.backend import keras, tf
from fedocr.models.keras_network import KerasNetwork
from fedocr.release import tfmot


class Int8AwareNetwork(KerasNetwork):
    """Rounds every kernel, the input, and the output of each layer that computes."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)

        def call_rounded(layer: keras.Layer, *inputs: Any, **options: Any) -> Any:
            output = layer(*inputs, **options)
            computes = layer.weights or isinstance(layer, keras.layers.Add | keras.layers.Multiply)
            return _Rounding()(output) if computes else output

        def call_first_rounded(layer: keras.Layer, *inputs: Any, **options: Any) -> Any:
            is_first = layer is self.model.layers[1]
            return call_rounded(
                layer, *(map(_Rounding(), inputs) if is_first else inputs), **options
            )

        self.model = keras.models.clone_model(
            self.model, clone_function=lambda layer: layer, call_function=call_first_rounded
        )

    def holding(self, values: list[tf.Tensor], seed: tf.Tensor | None = None) -> Any:
        rounded = [tfmot.round_kernel(v) if len(v.shape) > 1 else v for v in values]
        return super().holding(rounded, seed)


class _Rounding(keras.layers.Layer):
    def call(self, x: tf.Tensor) -> tf.Tensor:
        return tfmot.round_activations(x)
