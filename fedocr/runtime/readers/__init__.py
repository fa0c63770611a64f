"""How each kind of model file turns one prepared, upright image into text."""

from dataclasses import replace

from fedocr.core.registry import load_class
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.base import Reader
from fedocr.runtime.readers.logical import LogicalReader

_READERS = {"salience": "salience:SalienceReader", "stepwise": "stepwise:StepwiseReader"}


def reader_for(model: ModelFile) -> Reader:
    if model.spec.direction != "visual":
        visual = replace(model, spec=replace(model.spec, direction="visual"))
        return LogicalReader(model, reader_for(visual))
    if model.precision == "int8" and model.spec.coding == "ctc":
        from fedocr.runtime.readers.native import NativeReader

        if reader := NativeReader.of(model):
            return reader
    return load_class(__name__, _READERS.get(model.spec.coding, "plain:PlainReader"))(model)
