"""How each kind of model file turns one standardized, upright image into text."""

from importlib import import_module

from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.base import Reader

_READERS = {"salience": "salience:SalienceReader", "stepwise": "stepwise:StepwiseReader"}


def reader_for(model: ModelFile) -> Reader:
    module, reader = _READERS.get(model.spec.coding, "plain:PlainReader").split(":")
    return getattr(import_module(f"{__name__}.{module}"), reader)(model)
