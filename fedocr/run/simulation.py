"""`fedocr simulate` and `fedocr train`, from a recipe to a finished folder."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import cv2
import numpy as np

from fedocr.data.lines import Lines
from fedocr.data.splits import Camera, Split, resolve_split, split_samples
from fedocr.errors import UserError
from fedocr.federation.client_app import Site, make_client_app
from fedocr.federation.faults import simulated_faults
from fedocr.federation.local_grid import LocalGrid, client_index
from fedocr.federation.server_app import make_server_app
from fedocr.federation.strategies import with_strategy_defaults
from fedocr.files import write_atomic
from fedocr.recipe import Recipe
from fedocr.report.plots import SplitView
from fedocr.run.central import baselines, central_round
from fedocr.run.defaults import with_training_defaults
from fedocr.run.folder import RunFolder
from fedocr.run.inputs import Inputs, load_inputs
from fedocr.run.job import Job, worker_pool
from fedocr.run.loop import run_rounds
from fedocr.run.outputs import write_outputs
from fedocr.terminal import note

SAMPLE_IMAGES = 5


def simulate_run(recipe: Recipe, folder: RunFolder, overwrite: bool) -> dict[str, Any]:
    recipe = with_strategy_defaults(resolve_split(recipe))
    inputs = load_inputs(recipe)
    split = split_samples(inputs.lines.samples, recipe)
    parts = _deal(inputs.lines, split, recipe)
    train = _joined(inputs.lines, [part for part, _ in parts])
    held_out = _joined(inputs.lines, [part for _, part in parts])
    if recipe.baselines and not (inputs.test or held_out):
        raise UserError("--baselines needs lines to score on. Give --test, or raise --holdout.")
    recipe = recipe.with_defaults(clients=len(parts))
    recipe = with_training_defaults(recipe, inputs.spec, len(train), len(parts))
    view = SplitView.of(inputs.lines.samples, split)
    with worker_pool(recipe.workers) as pool:
        job = _begin(recipe, inputs, folder, pool, overwrite)
        job.name_of = lambda node: split.names[client_index(node)]
        note(f"{len(parts)} clients, {split.kind} split, label skew {view.skew:.2f}")
        sites = [Site(job.client_network, *part) for part in parts]
        client_app = make_client_app(
            lambda context: sites[client_index(context.node_id)], simulated_faults(recipe)
        )
        grid = LocalGrid(client_app, len(sites), pool)
        make_server_app(lambda _: job)(grid, grid.server_context)
        state = folder.load_state()
        assert state
        extra: dict[str, Any] = {"clients": len(sites), "label_skew": view.skew}
        if recipe.baselines:
            own = {name: site.train for name, site in zip(split.names, sites, strict=True)}
            extra["baselines"] = baselines(job, state, train, own, job.test or held_out)
        if job.test and not recipe.data and not recipe.test:
            _save_samples(job.test, folder)
        return write_outputs(
            job, state, held_out=held_out, checked_on=train, split=view, extra=extra
        )


def train_run(recipe: Recipe, folder: RunFolder, overwrite: bool) -> dict[str, Any]:
    if recipe.data is None:
        raise UserError("`train` needs labelled lines. Name them with --data.")
    inputs = load_inputs(recipe)
    train, held_out = inputs.lines.hold_out(recipe.holdout, np.random.default_rng([recipe.seed, 8]))
    recipe = with_training_defaults(recipe, inputs.spec, len(train))
    with worker_pool(recipe.workers) as pool:
        job = _begin(recipe, inputs, folder, pool, overwrite)
        if not job.test and held_out:
            job.test = held_out  # Nothing is private from the trainer here, so they may be shown.
        state = run_rounds(job, partial(central_round, job, train))
        source = {"test_source": "held_out"} if job.test is held_out else {}
        return write_outputs(job, state, checked_on=train, extra=source)


def _begin(
    recipe: Recipe, inputs: Inputs, folder: RunFolder, pool: ThreadPoolExecutor, overwrite: bool
) -> Job:
    digest = inputs.lines.store.digest.hexdigest()
    job = Job(recipe, inputs.spec, folder, pool, inputs.init, inputs.test, digest)
    spec = job.spec
    note(
        f"{len(inputs.lines):,} lines, {len(spec.alphabet)} characters. {spec.model} with "
        f"{job.keras.layout.size:,} parameters, at {spec.height}x{spec.width} pixels"
    )
    if overwrite:
        folder.clear()
    folder.save_recipe(recipe)
    return job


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
        image = cv2.imencode(".png", test.line(index))[1].tobytes()
        write_atomic(folder.path / "samples" / f"{test.text(index)}.png", image)
