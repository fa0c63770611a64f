"""A CRNN's body with a head of codes."""

from fedocr.core.spec import ModelSpec
from fedocr.models import heads, layers
from fedocr.models.backend import keras, tf
from fedocr.models.layers import normalized
from fedocr.models.losses import ctc_loss


class CodedCrnn(keras.Model):
    """With EMU's multi-hot head, as in its Table VII."""

    def __init__(self, spec: ModelSpec, body: keras.Model) -> None:
        super().__init__()
        self.body, self.clock = body, layers.Clock()
        self.head = heads.make_head(spec, body.output_shape[2], self.clock)
        self.built = True

    def features(self, image: tf.Tensor) -> tf.Tensor:
        """[lines * steps, units]."""
        return normalized(tf.reshape(self.body(image), [-1, self.body.output_shape[2]]))

    def call(self, image: tf.Tensor) -> tf.Tensor:
        logits = self.head.call(self.features(image))
        return tf.reshape(logits, [-1, self.body.output_shape[1], logits.shape[1]])

    def line_losses(self, spec: ModelSpec, inputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        features = self.features(inputs)
        logits, penalty = self.head.training_logits(features, None, tf.ones(features.shape[0]))
        losses = ctc_loss(tf.reshape(logits, [-1, spec.steps, spec.classes]), targets)
        return losses + tf.reduce_sum(tf.reshape(penalty, [-1, spec.steps]), 1)
