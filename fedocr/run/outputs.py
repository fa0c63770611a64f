"""What a finished run leaves in its folder."""

from typing import Any

import numpy as np

from fedocr.data.lines import Lines
from fedocr.files import write_atomic, write_json
from fedocr.report.page import ReportData, render_report
from fedocr.report.plots import SplitView
from fedocr.run.job import Job
from fedocr.run.state import RunState
from fedocr.runtime.metrics import score
from fedocr.runtime.preprocess import standardize_batch, to_pixels
from fedocr.runtime.recognizer import Recognizer
from fedocr.training.export import export_model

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
    export_model(job.keras, state.weights, job.graphs, inputs).save(path)
    recognizer, scored = Recognizer.load(path), job.test or held_out
    readings = [recognizer.read_line(scored.line(i)) for i in range(len(scored))] if scored else []
    summary = {
        "format": SUMMARY_FORMAT,
        "model": job.spec.model,
        "parameters": job.keras.layout.size,
        "rounds": state.round,
        "test": score(scored.texts, readings) if scored else None,
        "test_source": "test" if job.test else "held_out" if scored else None,
        "bytes_up": sum(record.get("bytes_up", 0) for record in state.history),
        "bytes_down": sum(record.get("bytes_down", 0) for record in state.history),
        "epsilon": None,
    } | (extra or {})
    report = ReportData(job.recipe, summary, state.history, split, job.test, readings)
    job.folder.save_history(state)
    write_atomic(job.folder.path / "report.html", render_report(report))
    write_json(job.folder.path / "summary.json", summary)
    return summary


def _inputs_to_check(job: Job, lines: Lines | None) -> np.ndarray:
    """Real lines where the server has any, and else generated ones."""
    rng = np.random.default_rng(0)
    if lines:
        chosen = [lines.line(i) for i in rng.permutation(len(lines))[:CHECKED_LINES]]
    else:
        chosen = [job.generated.draw(rng)[0] for _ in range(CHECKED_LINES)]
    return standardize_batch(np.stack([to_pixels(line, job.spec) for line in chosen]))
