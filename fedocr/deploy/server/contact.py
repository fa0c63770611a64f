"""Reaching the sites outside a run's rounds."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import httpx

from fedocr.core.errors import RunError, UserError
from fedocr.core.terminal import note
from fedocr.deploy.server.approval import note_released_hash
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.grid import Features
from fedocr.deploy.server.history import History, held_model, held_path
from fedocr.deploy.server.journal import RecordedGrid
from fedocr.deploy.server.link import Channel, Link
from fedocr.runtime.lineage import MODEL_ID
from fedocr.runtime.modelfile import ModelFile

FRAMES_NEED = "train/settings/locator_share"
NO_GRAPH = "0" * 64
"""For requests that hold no weights."""


@dataclass(frozen=True)
class Contact:
    server: ServerFolder
    channel: Channel
    deadline: float
    features: Features = field(default_factory=dict)

    def grid(self, model: ModelFile | None = None, graph: str = NO_GRAPH) -> RecordedGrid:
        grey = model.spec.grey if model else "luma"
        needs = {FRAMES_NEED} if model and model.locator else set()
        grid = RecordedGrid(self.channel, self.server, graph, 1, 0, self.deadline, grey, needs)
        grid.features = self.features
        return grid


@contextmanager
def open_contact(server: ServerFolder, deadline: float) -> Iterator[Contact]:
    link = Link(server)
    if not link.is_up():
        raise UserError(
            f"the server in {server.path} is not running. Start it with `fedocr server start`."
        )
    try:
        with link.open_run() as channel:
            yield Contact(server, channel, deadline)
    except httpx.HTTPError as error:
        reason = str(error).partition("\n")[0]
        raise RunError(f"the SuperLink does not answer ({reason}). Try again.") from error


def named_model(server: ServerFolder, name: Path) -> tuple[ModelFile, str]:
    """A file, a base, `released`, or an id from the history. Also the graph that sites need."""
    path, text, history = name, str(name), History.load(server)
    if not name.exists() and (text == "released" or MODEL_ID.match(text.lower().ljust(16, "0"))):
        if not (known := history.released if text == "released" else history.find(text)):
            raise UserError("no model has been released yet. Name a model file.")
        model, path = held_model(server, known), held_path(server, known)
    else:
        model = ModelFile.load(name)
    if any(part.weights is None for part in model.parts):
        raise UserError(
            f"{name} is compressed, and sites take only weights for a graph of their own. Name "
            "the model that it came from."
        )
    for offered in server.offered_models():
        if _fits(model, own := ModelFile.load(offered)):
            model_path = offered
            break
    else:
        model_path, own = path, model
    graph = own.training_hash
    if model_path != server.task_model:
        note(
            f"This is not the model in the sites' bundles. A site that has not yet accepted "
            f"{model_path} must: fedocr client approve BUNDLE {model_path.name} --hash {graph}"
        )
        note_released_hash(own)
    return model, graph


def _fits(model: ModelFile, own: ModelFile) -> bool:
    """Another TensorFlow may have converted the same network to other bytes."""
    return len(model.parts) == len(own.parts) and all(
        replace(part, training_graphs=other.training_graphs).training_hash == other.training_hash
        for part, other in zip(model.parts, own.parts, strict=True)
    )


def known_sites(server: ServerFolder, names: Collection[str]) -> list[str]:
    """Each may be a list with commas."""
    active = [site.name for site in server.active_sites()]
    wanted = sorted({name.strip() for each in names for name in each.split(",")})
    if unknown := [name for name in wanted if name not in active]:
        known = ", ".join(active[:50]) or "none"
        raise UserError(f"there is no site {unknown[0]!r}. The sites are: {known}.")
    return wanted
