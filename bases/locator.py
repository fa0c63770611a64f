"""`python -m bases.locator` trains the locator that --locator-base starts from.

It is a run's usual warm start, on generated frames with lines of three to nine digits.
"""

import numpy as np

from fedocr.core.progress import progress
from fedocr.core.spec import Task
from fedocr.data.synth.source import DIGITS
from fedocr.models import design_locator, design_model
from fedocr.run.stages import RATES
from fedocr.runtime.network import LiteRtNetwork
from fedocr.tasks.locator.device.objective import FrameObjective
from fedocr.tasks.locator.server.task import SHIPPED, LocatorPart
from fedocr.tasks.text.server.task import TextTask
from fedocr.training.local import Learner
from fedocr.training.schedule import rate_at
from fedocr.training.settings import LocalSettings

SETTINGS = LocalSettings(steps=2200, batch_size=16, learning_rate=RATES["muon"], weight_decay=0.05)


def main() -> None:
    objective, spec = FrameObjective(), design_locator()
    text = TextTask(design_model("crnn-digits", Task(DIGITS, 3, 9, 4)), objective)
    task = LocatorPart(spec, objective, text=text)
    network = LiteRtNetwork(spec, task.blueprint.layout, task.blueprint.training_graphs)
    learner = Learner(network, task.initial_weights, SETTINGS)
    with progress("locator", SETTINGS.steps) as advance:
        for step, batch in enumerate(task.generated_batches(spec, SETTINGS), 1):
            advance(f"loss {learner.step(batch, rate_at(step / (SETTINGS.steps + 1))):.2f}")
    np.save(SHIPPED, learner.weights.astype("<f2"))


if __name__ == "__main__":
    main()
