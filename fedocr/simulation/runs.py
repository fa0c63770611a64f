"""`fedocr simulate` and `fedocr train`, from a recipe to a finished folder."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.files import write_atomic
from fedocr.core.terminal import note
from fedocr.data.lines import Lines
from fedocr.data.saving import png
from fedocr.federation.server.round import make_server_app
from fedocr.federation.server.strategies import with_strategy_defaults
from fedocr.report.plots import SplitView
from fedocr.run.defaults import with_training_defaults
from fedocr.run.folder import RunFolder
from fedocr.run.job import Job, worker_pool
from fedocr.run.loop import run_rounds
from fedocr.run.outputs import write_outputs
from fedocr.run.privacy import integration as privacy
from fedocr.run.privacy.defaults import check_combinations, with_privacy_defaults
from fedocr.run.recipe import Recipe
from fedocr.run.start import WarmStarts
from fedocr.simulation import leakage
from fedocr.simulation import privacy as simulated
from fedocr.simulation.central import baselines, central_round
from fedocr.simulation.engines import simulated_grid
from fedocr.simulation.faults import faulty_clients, with_fault_defaults
from fedocr.simulation.inputs import Inputs, load_inputs
from fedocr.simulation.splits import Camera, Split, resolve_split, split_samples

SAMPLE_IMAGES = 5
LINES_GUESS = 100
"""For each client. Under differential privacy, no default may follow from the true count."""


def simulate_run(
    recipe: Recipe, folder: RunFolder, overwrite: bool, shared: WarmStarts | None = None
) -> dict[str, Any]:
    recipe, private = resolve_split(recipe), bool(recipe.dp_epsilon)
    with_strategy_defaults(recipe)  # For its checks, which need not wait for the data.
    check_combinations(recipe)
    if private and "holdout" not in recipe.model_fields_set:
        recipe = recipe.model_copy(update={"holdout": 0.0})  # Their scores would be withheld.
    inputs = load_inputs(recipe)
    split = split_samples(inputs.lines.samples, recipe)
    recipe = recipe.with_defaults(clients=len(split.parts))
    clients = dict(zip(split.names, _deal(inputs.lines, split, recipe), strict=True))
    outside = [clients.pop(name)[0] for name in leakage.left_out(recipe, split.names)]
    own = {name: lines for name, (lines, _) in clients.items()}
    train = _joined(inputs.lines, list(own.values()))
    held_out = _joined(inputs.lines, [lines for _, lines in clients.values()])
    if recipe.baselines and not (inputs.test or held_out):
        raise UserError("--baselines needs lines to score on. Give --test, or raise --holdout.")
    recipe = with_privacy_defaults(with_fault_defaults(recipe, len(clients)))
    lines = LINES_GUESS * len(clients) if private else len(train)
    recipe = with_training_defaults(recipe, inputs.spec, lines, len(clients))
    public = not private or simulated.task_is_public(recipe, inputs, list(own.values()))
    view = None if private else SplitView.of(inputs.lines.samples, split)
    with worker_pool(recipe.workers) as pool:
        job = _make_job(recipe, inputs, folder, pool)
        skew = f", label skew {view.skew:.2f}" if view else ""
        note(f"{len(clients)} clients, {split.kind} split{skew}")
        resuming = folder.recipe_path.exists() and not overwrite
        with simulated_grid(job, clients) as grid:
            privacy.begin_run(recipe, folder.path, resuming)
            if not resuming:
                simulated.discard_own_ledger(recipe, folder.path)
            if private:
                job.data_digest = simulated.roster_digest(list(clients))
            _begin(job, overwrite, shared)
            make_server_app(lambda _: job)(grid, grid.server_context)
        if recipe.compression == "topk":
            shutil.rmtree(folder.residuals, ignore_errors=True)
        state = folder.load_state()
        assert state
        extra: dict[str, Any] = {"clients": len(clients), "label_skew": view.skew if view else None}
        extra |= privacy.summary(job, state)
        extra["privacy"] |= {
            "simulated": True,
            "task_from_clients": not public,
            "leakage": leakage.check(job, state, clients, outside) if outside else None,
        }
        if recipe.faulty_clients:
            extra["faulty"] = [list(clients)[i] for i in faulty_clients(recipe, len(clients))]
        if recipe.baselines:
            extra["baselines"] = baselines(job, state, train, own, job.test or held_out)
        if job.test and not recipe.data and not recipe.test:
            _save_samples(job.test, folder)
        if private and not job.test:
            note("Scores on the clients' own lines are withheld. For a score, give --test.")
        scored = None if private else held_out
        return write_outputs(job, state, held_out=scored, checked_on=train, split=view, extra=extra)


def train_run(
    recipe: Recipe, folder: RunFolder, overwrite: bool, shared: WarmStarts | None = None
) -> dict[str, Any]:
    if recipe.data is None and not recipe.stickers:
        raise UserError("`train` needs labelled lines. Name them with --data.")
    if recipe.dp_epsilon or recipe.secure_aggregation:
        raise UserError(
            "`train` has all the lines in one place, so it gives no differential privacy or secure "
            "aggregation. Use `simulate`, or take these settings out of the recipe."
        )
    inputs = load_inputs(recipe)
    train, held_out = inputs.lines.hold_out(recipe.holdout, np.random.default_rng([recipe.seed, 8]))
    recipe = with_training_defaults(recipe, inputs.spec, len(train))
    with worker_pool(recipe.workers) as pool:
        job = _make_job(recipe, inputs, folder, pool)
        _begin(job, overwrite, shared)
        if not job.test and held_out:
            job.test = held_out  # Nothing is private from the trainer here, so they may be shown.
        state = run_rounds(job, partial(central_round, job, train))
        source = {"test_source": "held_out"} if job.test is held_out else {}
        return write_outputs(job, state, checked_on=train, extra=source)


def _make_job(recipe: Recipe, inputs: Inputs, folder: RunFolder, pool: ThreadPoolExecutor) -> Job:
    digest = inputs.lines.store.digest.hexdigest()
    job = Job(recipe, inputs.spec, folder, pool, inputs.init, inputs.test, digest)
    spec = job.spec
    note(
        f"{len(inputs.lines):,} lines, {len(spec.alphabet)} characters. {spec.model} with "
        f"{job.keras.layout.size:,} parameters, at {spec.height}x{spec.width} pixels"
    )
    return job


def _begin(job: Job, overwrite: bool, shared: WarmStarts | None) -> None:
    if overwrite:
        job.folder.clear()
    job.folder.save_recipe(job.recipe)
    if shared is not None:
        shared.provide(job)


def _deal(lines: Lines, split: Split, recipe: Recipe) -> list[tuple[Lines, Lines]]:
    """Each client's lines to train on, and its held-out ones."""
    parts = []
    for index, positions in enumerate(split.parts):
        own = lines.select(positions)
        if split.kind == "feature":
            own = replace(own, look=Camera(recipe.seed, index))
        parts.append(own.hold_out(recipe.holdout, np.random.default_rng([recipe.seed, 8, index])))
    return parts


def _joined(lines: Lines, parts: list[Lines]) -> Lines:
    """The parts as one selection, in which each line keeps its client's look."""
    joined = replace(lines, indices=np.concatenate([part.indices for part in parts]))
    looks = {int(index): part.look for part in parts if part.look for index in part.indices}
    return replace(joined, look=lambda line, index: looks[index](line, index)) if looks else joined


def _save_samples(test: Lines, folder: RunFolder) -> None:
    """A run on generated lines leaves a few, named by their text, to try `fedocr read` on."""
    for index in range(SAMPLE_IMAGES):
        write_atomic(folder.path / "samples" / f"{test.text(index)}.png", png(test.line(index)))
