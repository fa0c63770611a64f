"""Plans for tests that train nothing."""

from pathlib import Path

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.federation.server.aggregator import Moment
from fedocr.run.plan import Facts, resolve
from fedocr.run.recipe import Recipe
from fedocr.tasks.server import ServerTask


def plan_of(recipe, folder=Path("run")):
    task = ServerTask(ModelSpec("geotrnet", "01", 1, 1, 8, 8, True, "slots", 1), None)
    return resolve(recipe, Facts(task, folder, 1000, recipe.clients or 10))


def aggregate(updates, layout, number=1, memory=None, **settings):
    moment = Moment(number, np.zeros(layout.size, np.float32), layout, memory or {})
    return plan_of(Recipe(**settings)).rounds.aggregator(updates, moment)
