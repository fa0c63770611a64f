"""`fedocr simulate` and `fedocr train`, from a recipe to a finished folder."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.files import write_atomic
from fedocr.core.seeds import Stream, random_stream
from fedocr.core.terminal import note
from fedocr.core.threads import worker_pool
from fedocr.data.lines import Lines
from fedocr.data.saving import png
from fedocr.federation.server.adapter import FlowerStrategy
from fedocr.run.folder import RunFolder
from fedocr.run.job import Job
from fedocr.run.loop import run_rounds
from fedocr.run.outputs import prepare_outputs, write_outputs
from fedocr.run.plan import Facts, Plan, check_recipe, resolve
from fedocr.run.privacy_summary import privacy_summary
from fedocr.run.recipe import Recipe
from fedocr.run.start import begin
from fedocr.runtime.modelfile import ModelFile
from fedocr.simulation import leakage
from fedocr.simulation.alone import OwnLines, compare_with_alone
from fedocr.simulation.central import baselines, central_round
from fedocr.simulation.engines import simulated_round
from fedocr.simulation.faults import faulty_clients
from fedocr.simulation.given import Given
from fedocr.simulation.inputs import Inputs, load_inputs
from fedocr.simulation.label_order import check_label_order, in_either_order
from fedocr.simulation.people import split_people
from fedocr.simulation.personal import compare_with_personal
from fedocr.simulation.privacy import data_digest, task_is_public
from fedocr.simulation.splits import Camera, Split, resolve_split, split_samples, split_view
from fedocr.simulation.unlabelled import StartCheck
from fedocr.tasks.text.server.task import TextTask

SAMPLE_IMAGES = 5


@in_either_order
def simulate_run(
    recipe: Recipe, folder: RunFolder, overwrite: bool, given: Given
) -> dict[str, Any]:
    has_data = given.has_lines(recipe)
    recipe = recipe if given.split else resolve_split(recipe, has_data)
    check_recipe(recipe)
    if recipe.dp_epsilon and "holdout" not in recipe.model_fields_set:
        recipe = recipe.model_copy(update={"holdout": 0.0})  # Their scores would be withheld.
    inputs = load_inputs(recipe, given)
    recipe = recipe.with_defaults(boxes=True)
    deal = split_people if recipe.dp_unit == "person" else split_samples
    split = deal(inputs.lines.samples, recipe, given.split)
    recipe = recipe.with_defaults(clients=len(split.parts))
    clients = dict(zip(split.names, _deal(inputs, split, recipe), strict=True))
    outside = [clients.pop(name)[0] for name in leakage.left_out(recipe, split.names)]
    own = {name: lines for name, (lines, _) in clients.items()}
    train = _joined(inputs.lines, list(own.values()))
    held_out = _joined(inputs.lines, [lines for _, lines in clients.values()])
    if recipe.leakage_check and inputs.lines.has_unlabelled:
        raise UserError("--leakage-check attacks with the lines' labels. Leave out --unlabelled.")
    if recipe.baselines and not (inputs.test or held_out):
        raise UserError("--baselines needs lines to score on. Give --test, or raise --holdout.")
    compared = OwnLines.of(clients, inputs.test) if recipe.alone or recipe.personal else None
    aggregator = None if given.strategy is None else FlowerStrategy(strategy=given.strategy)
    plan = resolve(recipe, Facts(inputs.task, folder.path, len(train), len(clients), aggregator))
    private = plan.is_private
    public = not private or task_is_public(recipe, inputs, list(own.values()), has_data)
    view = (
        None if private or not inputs.lines.labelled() else split_view(inputs.lines.samples, split)
    )
    if given.split:  # No recipe holds the function, so the checkpoint must know what it dealt.
        inputs.lines.store.digest.update(repr([part.tolist() for part in split.parts]).encode())
    with worker_pool(recipe.workers) as pool:
        job = _make_job(plan, inputs, folder, pool, clients)
        validation = prepare_outputs(job)
        skew = f", label skew {view.skew:.2f}" if view else ""
        note(f"{len(clients)} clients, {split.kind} split{skew}")
        check = StartCheck(job, train)
        with simulated_round(job, clients, overwrite) as federation:
            check_label_order(job, train.labelled(), recipe)
            state = run_rounds(job, check.before(replace(federation, scores_start=True).play))
        extra: dict[str, Any] = {"clients": len(clients), "label_skew": view.skew if view else None}
        extra |= privacy_summary(plan, state) | check.summary(state)
        extra["privacy"] |= {
            "simulated": True,
            "task_from_clients": not public,
            "leakage": leakage.check(job, state, clients, outside) if outside else None,
        }
        if recipe.faulty_clients:
            extra["faulty"] = [list(clients)[i] for i in faulty_clients(recipe, len(clients))]
        if recipe.baselines:
            extra["baselines"] = baselines(job, state, train, own, job.test or held_out)
        if job.test and not (has_data or recipe.test or given.test):
            _save_samples(job.test, folder)
        if private and not job.test:
            note("Scores on the clients' own lines are withheld. For a score, give --test.")
        scored = None if private else held_out

        def on_own_lines(model: ModelFile) -> dict[str, Any]:
            ways = {"alone": compare_with_alone, "personal": compare_with_personal}
            return {
                name: compare(job, state, clients, compared, model)
                for name, compare in ways.items()
                if compared and getattr(recipe, name)
            }

        return write_outputs(
            job,
            state,
            validation,
            held_out=scored,
            checked_on=train,
            split=view,
            extra=extra,
            extra_of=on_own_lines,
        )


@in_either_order
def train_run(recipe: Recipe, folder: RunFolder, overwrite: bool, given: Given) -> dict[str, Any]:
    if not (given.has_lines(recipe) or recipe.stickers):
        raise UserError("`train` needs labelled lines. Give --data, or else --unlabelled.")
    if recipe.dp_epsilon or recipe.secure_aggregation:
        raise UserError(
            "`train` has all the lines in one place, so it gives no differential privacy or secure "
            "aggregation. Use `simulate`, or take these settings out of the recipe."
        )
    if given.split or given.strategy:
        raise UserError("`train` has no clients, so it takes no split or strategy. Use `simulate`.")
    inputs = load_inputs(recipe, given)
    recipe = recipe.with_defaults(boxes=True)
    rng = random_stream(recipe.seed, Stream.HOLD_OUT)
    train, held_out = inputs.lines.hold_out(recipe.holdout, rng)
    source = {"test_source": "held_out"} if held_out and not inputs.test else {}
    if source:  # Nothing is private from the trainer here, so they may be shown.
        inputs = replace(inputs, test=held_out)
    plan = resolve(recipe, Facts(inputs.task, folder.path, len(train)))
    with worker_pool(recipe.workers) as pool:
        job = _make_job(plan, inputs, folder, pool)
        validation = prepare_outputs(job)
        begin(job, overwrite)
        check_label_order(job, train.labelled(), recipe)
        check = StartCheck(job, train)
        state = run_rounds(job, check.before(partial(central_round, job, train)))
        extra = source | check.summary(state)
        return write_outputs(
            job, state, validation, checked_on=train, extra=extra, calibrate_on=held_out
        )


def _make_job(
    plan: Plan,
    inputs: Inputs,
    folder: RunFolder,
    pool: ThreadPoolExecutor,
    clients: Iterable[str] = (),
) -> Job[TextTask]:
    digest, spec = data_digest(plan, inputs.lines, clients), inputs.task.spec
    job = Job(plan, inputs.task, folder, pool, inputs.init, inputs.test, digest)
    note(
        f"{len(inputs.lines):,} lines, {len(spec.alphabet)} characters. {spec.model} with "
        f"{job.layout.size:,} parameters, at {spec.height}x{spec.width} pixels"
    )
    return job


def _deal(inputs: Inputs, split: Split, recipe: Recipe) -> list[tuple[Lines, Lines]]:
    """Each client's lines to train on, and its held-out ones."""
    parts = []
    for index, positions in enumerate(split.parts):
        own = inputs.lines.select(positions)
        if split.kind == "feature":
            own = replace(own, camera=Camera(recipe.seed, index, inputs.task.spec.height))
        rng = random_stream(recipe.seed, Stream.HOLD_OUT, index)
        parts.append(own.hold_out(recipe.holdout, rng))
    return parts


def _joined(lines: Lines, parts: list[Lines]) -> Lines:
    """The parts as one selection, in which each line keeps its client's camera."""
    joined = replace(lines, indices=np.concatenate([part.indices for part in parts]))
    own = {int(index): part.camera for part in parts if part.camera for index in part.indices}
    return replace(joined, camera=lambda line, index: own[index](line, index)) if own else joined


def _save_samples(test: Lines, folder: RunFolder) -> None:
    """A run on generated lines leaves a few, named by their text, to try `fedocr read` on."""
    for index in range(SAMPLE_IMAGES):
        with suppress(UserError, FileExistsError):  # The user has something of that name there.
            write_atomic(folder.path / "samples" / f"{test.text(index)}.png", png(test.line(index)))
