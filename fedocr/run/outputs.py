"""What a finished run leaves in its folder."""

from typing import Any

import numpy as np

from fedocr.core.errors import RunError
from fedocr.core.files import write_atomic, write_json
from fedocr.core.preprocess import standardize_batch, to_pixels
from fedocr.core.progress import progress
from fedocr.data.lines import Lines
from fedocr.models.corrector import with_corrector
from fedocr.models.export import export_model
from fedocr.release.gate import run_gate
from fedocr.report.page import ReportData, render_report
from fedocr.report.plots import SplitView
from fedocr.run.job import Job
from fedocr.run.state import RunState
from fedocr.runtime.metrics import score
from fedocr.runtime.recognizer import Recognizer

SUMMARY_FORMAT = 1
CHECKED_LINES = 64


def write_outputs(
    job: Job,
    state: RunState,
    *,
    held_out: Lines | None = None,
    checked_on: Lines | None = None,
    split: SplitView | None = None,
    extra: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write the model, the summary and the report, and give the summary.

    Without a test set the score is on `held_out`, whose lines stay out of the report.
    """
    path = job.folder.path / "model.fedocr"
    inputs = _inputs_to_check(job, checked_on or job.test)
    model = export_model(job.keras, job.reading_weights(state.weights), job.graphs, inputs)
    if steps := job.recipe.corrector_steps:
        with progress("corrector", steps) as advance:
            model = with_corrector(model, job.generated, steps, job.recipe.seed, advance)
    model.save(path)
    recognizer, scored = Recognizer.load(path), job.test or held_out
    readings = [recognizer.read_line(line) for line in scored or ()]
    summary: dict[str, Any] = {
        "format": SUMMARY_FORMAT,
        "model": job.spec.model,
        "parameters": job.keras.layout.size,
        "sparsity": recognizer.model.sparsity(),
        "model_bytes": path.stat().st_size,
        "rounds": state.round,
        "test": score(scored.texts, readings) if scored else None,
        "test_source": "test" if job.test else "held_out" if scored else None,
        "bytes_up": sum(record.get("bytes_up", 0) for record in state.history),
        "bytes_down": sum(record.get("bytes_down", 0) for record in state.history),
        "epsilon": None,
    } | (extra or {})
    examples = []
    if job.recipe.has_limits or job.recipe.quantize:
        release = run_gate(recognizer.model, job.recipe, job.validation, path.with_name("release"))
        summary["release"], examples = release.summary, release.examples
    report = ReportData(job.recipe, summary, state.history, split, job.test, readings, examples)
    job.folder.save_history(state)
    write_atomic(job.folder.path / "report.html", render_report(report))
    write_json(job.folder.path / "summary.json", summary)
    if "release" in summary and not summary["release"]["chosen"]:
        verdicts = [
            f"  {v['name']}: {'; '.join(v['failures'])}" for v in summary["release"]["variants"]
        ]
        raise RunError(
            "\n".join([f"no variant passes; see {path.with_name('report.html')}", *verdicts])
        )
    return summary


def _inputs_to_check(job: Job, lines: Lines | None) -> np.ndarray:
    """Real lines where the server has any, and else generated ones."""
    rng = np.random.default_rng(0)
    if lines:
        chosen = list(lines.sample(CHECKED_LINES))
    else:
        chosen = [job.generated.draw(rng)[0] for _ in range(CHECKED_LINES)]
    return standardize_batch(np.stack([to_pixels(line, job.spec) for line in chosen]))
