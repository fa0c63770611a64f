"""Reading finished runs' folders, and writing their comparison."""

import json
from collections.abc import Sequence
from pathlib import Path

from fedocr.core.documents import check_format, read_document
from fedocr.core.errors import UserError
from fedocr.core.files import together, write_atomic, write_json
from fedocr.report.comparison import FILES, FORMAT, MEASURES, Comparison, FinishedRun
from fedocr.run.options import PLACEMENT
from fedocr.run.recipe import Recipe
from fedocr.training.records import line_accuracy


def load_run(path: Path) -> FinishedRun:
    if not (file := path / "summary.json").is_file():
        cure = "Finish it with --resume." if (path / "recipe.toml").exists() else ""
        raise UserError(f"{path} is not a finished run: it has no summary.json. {cure}".strip())
    settings = read_document(Recipe, path / "recipe.toml").model_dump(mode="json")
    if settings["task"]:
        raise UserError(f"{path} is a {settings['task']} run, and only recognizers are compared.")
    given = path / "given.toml"
    names = read_document(Recipe, given).model_fields_set if given.exists() else set(settings)
    try:
        summary = json.loads(file.read_bytes())
        check_format(file, summary["format"])
        found = summary | (summary["test"] or {})
        found |= summary.get("alone", {}) | summary.get("personal", {})
        measures = {m: None if found.get(m) is None else float(found[m]) for m in MEASURES}
        start = line_accuracy(summary.get("start", {}))
        file, curve = path / "rounds.jsonl", {} if start is None else {0: float(start)}
        for record in map(json.loads, file.read_bytes().splitlines()):
            score = line_accuracy(record)
            if score is not None:
                curve[int(record["round"])] = float(score)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{file} is damaged ({error!r}).") from error
    return FinishedRun(path, settings, names - PLACEMENT, measures, curve)


def finished_runs(paths: Sequence[Path]) -> list[FinishedRun]:
    """A sweep's folder stands for its finished runs. A run that is named twice counts once."""
    found: dict[Path, Path] = {}
    for path in paths:
        inner = sorted(summary.parent for summary in path.glob("sweep/*/summary.json"))
        found |= {run.resolve(): run for run in inner or [path]}
    return [load_run(path) for path in found.values()]


def save_comparison(comparison: Comparison, folder: Path) -> None:
    from fedocr.report.comparison_plot import comparison_plot

    data, table, plot = (folder / name for name in FILES)
    with together():
        write_atomic(plot, comparison_plot(comparison))
        write_atomic(table, comparison.table())
        write_json(data, {"format": FORMAT, "rows": comparison.to_json()})
