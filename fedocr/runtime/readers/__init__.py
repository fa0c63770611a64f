"""How each kind of model file turns one standardized, upright image into text."""

from fedocr.core.registry import load_class
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.base import Reader

_READERS = {"salience": "salience:SalienceReader", "stepwise": "stepwise:StepwiseReader"}


def reader_for(model: ModelFile) -> Reader:
    return load_class(__name__, _READERS.get(model.spec.coding, "plain:PlainReader"))(model)
