"""`fedocr server init`, and the untrained models whose graphs sites approve."""

import hashlib
import json
import secrets
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from fedocr.core.direction import has_rtl
from fedocr.core.documents import to_toml
from fedocr.core.errors import UserError
from fedocr.core.files import write_atomic
from fedocr.core.sample import MAX_LABEL_LENGTH
from fedocr.core.spec import ModelSpec, Task, guessed_aspect
from fedocr.core.terminal import note
from fedocr.core.written import OutputFolder, Outputs
from fedocr.deploy.common.keys import PRIVATE
from fedocr.deploy.common.options import Addresses, TaskOptions
from fedocr.deploy.server.folder import ServerFolder
from fedocr.labelling.fitting import require_spellable
from fedocr.models import design_locator, design_model
from fedocr.models.blueprint import Blueprint
from fedocr.run.base import model_name
from fedocr.run.recipe import Recipe
from fedocr.run.scale import with_scale
from fedocr.runtime.modelfile import BOX, ModelFile
from fedocr.runtime.pattern_task import OPEN_LENGTHS, PatternTask


def create_server(
    path: Path, addresses: Addresses, task: TaskOptions, init: Path | None
) -> ModelFile:
    """Make the server's folder, and give the task's untrained model."""
    folder = ServerFolder(path)
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise UserError(
            f"{path} already exists. A new server there would lock out its sites: choose "
            "another --dir, or remove it yourself."
        )
    if addresses.port == addresses.link_port:
        raise UserError("--port and --link-port must differ.")
    start = _start_model(init, task) if init else None
    described = _task_of(start.spec) if start else _described(_from_pattern(task))
    require_spellable(task.pattern, described.alphabet)
    locator = design_locator() if task.locator else None
    if start:
        spec = replace(start.spec, trim=False) if task.locator else start.spec
        model = untrained_model(spec, start.locator.spec if start.locator else locator)
    else:
        direction = task.direction or ("rtl" if has_rtl(described.alphabet) else "visual")
        name = model_name(Recipe(model=task.model, model_options=task.model_options), described)
        widened = replace(described, aspect=described.aspect * (task.widen or 1))
        spec = replace(design_model(name, widened, task.model_options), direction=direction)
        model = untrained_model(with_scale(spec, task.trim, task.widen, task.locator), locator)
    path.mkdir(parents=True, exist_ok=True)
    path.chmod(0o700)
    with _undone_on_failure(path):
        model.save(folder.task_model)
        if start:
            start.save(folder.start_model)
        folder.certificates.create_authority()
        folder.certificates.ensure_server(addresses.host)
        write_atomic(folder.link_secret, secrets.token_hex(32), PRIVATE)
        folder.save_sites([])
        folder.write_record("task", asdict(described))
        if task.pattern:
            folder.write_record("pattern", {"pattern": task.pattern})
        # Last, as it marks the folder as whole.
        write_atomic(folder.settings_path, to_toml(addresses))
    return model


@contextmanager
def _undone_on_failure(path: Path) -> Iterator[None]:
    """Half a server's folder, as a full disk leaves it, would stand in the way of the next try."""
    written = OutputFolder(path, Outputs("init", lambda _: ()))
    try:
        with written.recording():
            yield
    except BaseException:
        written.clear()
        raise
    written.journal.unlink()


def untrained_model(spec: ModelSpec, locator: ModelSpec | None = None) -> ModelFile:
    """In a format that any device opens. Each run's requests name its conversion to grey."""
    blueprint = Blueprint(replace(spec, grey="luma"))
    model = replace(blueprint.template, training_graphs=blueprint.training_graphs)
    if locator:
        return replace(model, locator=untrained_model(locator))
    return model if spec.coding == BOX else replace(model, line_graph=blueprint.line_graph)


def offered_model(folder: ServerFolder, *specs: ModelSpec) -> tuple[ModelFile, Path]:
    """Converted once and kept: another TensorFlow may give other bytes, and so another hash."""
    path, specs = folder.task_model, tuple(replace(spec, grey="luma") for spec in specs)
    if tuple(part.spec for part in ModelFile.load(path).parts) != specs:
        described = "".join(json.dumps(spec.to_json(), sort_keys=True) for spec in specs)
        name = hashlib.sha256(described.encode()).hexdigest()[:8]
        path = folder.path / "models" / f"{specs[0].model}-{name}.fedocr"
        if not path.exists():
            untrained_model(*specs).save(path)
    return ModelFile.load(path), path


def _start_model(init: Path, task: TaskOptions) -> ModelFile:
    if task.model_fields_set - {"locator", "pattern"}:
        raise UserError(f"{init} fixes the alphabet, the lengths and the model. Leave them out.")
    model = ModelFile.load(init)
    if model.weights is None:
        raise UserError(f"{init} is compressed, and can only read. Give --init its source model.")
    if model.locator and "locator" in task.model_fields_set and not task.locator:
        raise UserError(f"{init} has a locator. For lines, give --init a model without one.")
    return model


def _task_of(spec: ModelSpec) -> Task:
    return Task(spec.alphabet, spec.min_length, spec.max_length, spec.width / spec.height)


def _from_pattern(options: TaskOptions) -> TaskOptions:
    """It gives what the other settings leave open."""
    if not options.pattern:
        return options
    pattern = PatternTask.of(options.pattern)
    shortest = options.min_length or pattern.shortest
    longest = options.max_length or pattern.longest
    if not longest:
        longest = min(shortest + OPEN_LENGTHS, MAX_LABEL_LENGTH)
        note(f"The pattern sets no length, so texts may have {longest}. Else give --max-length.")
    alphabet = options.alphabet or pattern.alphabet()
    return options.model_copy(
        update={"alphabet": alphabet, "min_length": shortest, "max_length": longest}
    )


def _described(options: TaskOptions) -> Task:
    if not options.alphabet or not options.max_length:
        raise UserError(
            "the server sees no data, so it needs the task: give --alphabet and --max-length, "
            "a --pattern, a task file, or --init with a model."
        )
    shortest, longest = options.min_length or 1, options.max_length
    if shortest > longest:
        raise UserError(f"--min-length is {shortest}, above the --max-length of {longest}.")
    alphabet = "".join(sorted(set(unicodedata.normalize("NFC", options.alphabet))))
    aspect = options.aspect or guessed_aspect(shortest, longest)
    return Task(alphabet, shortest, longest, aspect)
