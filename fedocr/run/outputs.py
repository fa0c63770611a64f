"""What a finished run leaves in its folder."""

from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from fedocr.core.errors import RunError, UserError
from fedocr.core.files import together, write_atomic, write_json
from fedocr.core.preprocess import inputs_of, to_inputs
from fedocr.data.labels import read_second_set
from fedocr.data.lines import Lines
from fedocr.release.gate import GateOptions, run_gate
from fedocr.report import public
from fedocr.report.split_view import SplitView
from fedocr.run.calibration import doubt_of
from fedocr.run.job import Job
from fedocr.run.lineage import lineage_of
from fedocr.run.loop import starting_scores
from fedocr.runtime.metrics import score
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer
from fedocr.tasks.text.server.task import TextTask
from fedocr.training.state import RunState

SUMMARY_FORMAT = 1
CHECKED_LINES = 64


def prepare_outputs(job: Job[TextTask]) -> Lines | None:
    """Try now what the end of the run needs. Gives the operator's lines for the release gate."""
    for name in ("matplotlib", "jinja2"):
        if not find_spec(name):
            raise ModuleNotFoundError(name=name)
    recipe = job.plan.recipe
    releases = (recipe.has_limits or recipe.quantize) and not recipe.validation
    if recipe.corrector_steps or recipe.locator or releases:
        _ = job.task.generated
    if not recipe.validation:
        if recipe.has_limits and len(job.task.parts) > 1:
            raise UserError("generated lines cannot test a locator. Give --validation some frames.")
        return None
    options = recipe.model_copy(update={"test_format": None}) if recipe.test else recipe
    samples = read_second_set(recipe.validation, options)
    return job.task.objective.load_test(samples, job.task.spec, recipe.skip_bad)


def write_outputs(
    job: Job[TextTask],
    state: RunState,
    validation: Lines | None,
    *,
    held_out: Lines | None = None,
    checked_on: Lines | None = None,
    split: SplitView | None = None,
    extra: dict[str, Any] | None = None,
    extra_of: Callable[[ModelFile], dict[str, Any]] = lambda model: {},
    calibrate_on: Lines | None = None,
) -> dict[str, Any]:
    """Write the model, the summary and the report, and give the summary.

    Without a test set the score is on `held_out`, whose lines stay out of the report.
    A central run names the lines to `calibrate_on`. `extra_of` gets the written model.
    """
    from fedocr.report.page import ReportData, render_report  # matplotlib is slow to load.

    path, recipe, task = job.folder.path / "model.fedocr", job.plan.recipe, job.task
    model = _exported(job, job.reading_weights(state.weights), checked_on or job.test)
    if steps := job.plan.server.corrector_steps:
        model = task.family.with_corrector(model, task.generated, steps, task.seed)
        if job.plan.server.check_corrector:
            model = task.family.with_best_back_end(model, task.generated, task.seed)
    doubt, calibrated_on = doubt_of(job, state, calibrate_on)
    lineage = lineage_of(job, state, (extra or {}).get("epsilon"), (extra or {}).get("run"))
    replace(model, doubt=doubt, lineage=lineage).save(path)
    recognizer, scored = Recognizer.load(path), job.test or held_out
    readings = [recognizer.read_example(line) for line in scored or ()]
    summary: dict[str, Any] = {
        "format": SUMMARY_FORMAT,
        "model": task.spec.model,
        "model_id": recognizer.model.id,
        "run": lineage.run,
        "parameters": job.layout.size,
        "sparsity": recognizer.model.sparsity(),
        "model_bytes": path.stat().st_size,
        "rounds": state.round,
        "test": score(scored.texts, readings) if scored else None,
        "test_source": "test" if job.test else "held_out" if scored else None,
        "held_out_accuracy": state.history[-1].get("held_out_accuracy") if state.history else None,
        "start": starting_scores(job, state),
        "calibrated_on": calibrated_on,
        "bytes_up": sum(record.get("bytes_up", 0) for record in state.history),
        "bytes_down": sum(record.get("bytes_down", 0) for record in state.history),
        "epsilon": None,
    } | (extra or {})
    summary |= extra_of(recognizer.model)
    examples, strategy = [], (recipe.from_python or {}).get("strategy", recipe.strategy)
    if recipe.has_limits or recipe.quantize:
        release = run_gate(
            recognizer.model, GateOptions.taken_from(recipe), validation, path.with_name("release")
        )
        summary["release"], examples = release.summary, release.examples
    report = ReportData(
        recipe.to_toml(),
        strategy,
        summary,
        state.history,
        split,
        job.test,
        readings,
        examples,
        has_frames=bool(model.locator),
    )
    job.folder.save_history(state)
    with together():
        write_atomic(job.folder.path / "report.html", render_report(report))
        if "privacy" in summary:
            write_atomic(job.folder.path / public.FILE_NAME, public.render_public_report(summary))
        write_json(job.folder.path / "summary.json", summary)
    if "release" in summary and not summary["release"]["chosen"]:
        verdicts = [
            f"  {v['name']}: {'; '.join(v['failures'])}" for v in summary["release"]["variants"]
        ]
        raise RunError(
            "\n".join([f"no variant passes; see {path.with_name('report.html')}", *verdicts])
        )
    return summary


def _exported(job: Job[TextTask], weights: np.ndarray, examples: Lines | None) -> ModelFile:
    task, spans = job.task, job.spans()
    if examples:
        examples = task.objective.lines_in(examples.sample(CHECKED_LINES), job.network, weights)
    inputs = _inputs_to_check(job, examples)
    model = task.blueprint.export(weights[spans[0]], job.graphs(), inputs)
    for locator in task.parts[1:]:
        views, _ = next(locator.generated_batches(locator.spec, job.plan.schedule.local))
        inputs = to_inputs(views, locator.spec)
        exported = locator.blueprint.export(weights[spans[1]], job.graphs(1), inputs)
        model = replace(model, locator=exported)
    return model


def _inputs_to_check(job: Job[TextTask], lines: Lines | None) -> np.ndarray:
    """Real lines where the server has any, and else generated ones."""
    rng = np.random.default_rng(0)
    if lines:
        chosen = list(lines.sample(CHECKED_LINES))
    else:
        chosen = [job.task.generated.draw(rng)[0] for _ in range(CHECKED_LINES)]
    return inputs_of(chosen, job.task.spec)
