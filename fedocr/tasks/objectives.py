"""Which task a model is for."""

from fedocr.core.spec import ModelSpec
from fedocr.runtime.modelfile import EMBEDDING
from fedocr.tasks.signature.device.objective import SignatureObjective
from fedocr.tasks.text.device.objective import TextObjective
from fedocr.training.objective import Objective

OBJECTIVES: dict[str, type[Objective]] = {EMBEDDING: SignatureObjective}
"""By what the network gives. Every other coding spells a text."""


def objective_for(spec: ModelSpec) -> Objective:
    return OBJECTIVES.get(spec.coding, TextObjective)()
