"""Which task a model is for."""

from fedocr.core.registry import load_class
from fedocr.core.spec import ModelSpec
from fedocr.training.objective import Objective

OBJECTIVES = {
    "geotrnet-signature": "signature.device.objective:SignatureObjective",
}
"""By the model's name. Every other model reads text."""
TEXT = "text.device.objective:TextObjective"


def objective_for(spec: ModelSpec) -> Objective:
    return load_class(__package__, OBJECTIVES.get(spec.model, TEXT))()
