"""What the owners of sites need to approve a model."""

from fedocr.core.terminal import note
from fedocr.runtime.modelfile import ModelFile


def note_released_hash(model: ModelFile) -> None:
    if model.released_hash != model.training_hash:
        note(f"A site that runs fedocr 0.1 finds the hash {model.released_hash} instead.")
