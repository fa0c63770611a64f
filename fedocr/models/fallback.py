"""Keras on a device, for a model that has no training graph. It is loaded only then."""

from importlib.util import find_spec

from fedocr.core.errors import UserError
from fedocr.core.extras import how_to_install
from fedocr.core.terminal import note
from fedocr.runtime.modelfile import ModelFile
from fedocr.training.device import ConvertingNetwork


def keras_fallback(model: ModelFile) -> ConvertingNetwork:
    lacks = f"this {model.spec.model} model has no training graph, so it trains with TensorFlow"
    if not find_spec("tensorflow"):
        raise UserError(f"{lacks}. {how_to_install('train')}")
    note(f"Note: {lacks}, which takes about 1 GB of memory.")
    from fedocr.models.export import model_file as converted
    from fedocr.models.keras_network import KerasNetwork

    class Converting(KerasNetwork):
        model_file = converted

    return Converting(model.spec)
