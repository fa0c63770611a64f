"""The release gate: build the variants, check each against the limits, and keep those that pass."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fedocr.core.errors import RunError
from fedocr.core.files import write_atomic
from fedocr.core.terminal import note
from fedocr.data.lines import Lines
from fedocr.release.attack import Attacker, Example
from fedocr.release.compress import CALIBRATION_LINES, compress, generated_lines
from fedocr.release.examples import lines_in
from fedocr.release.measure import measure
from fedocr.release.options import ReleaseOptions
from fedocr.runtime.modelfile import ModelFile

GENERATED_LINES, ATTACKED_LINES = 500, 128
ONE_SHOT_SPARSITY = 0.5


class GateOptions(ReleaseOptions):
    seed: int = 0
    fonts: list[Path] = []


@dataclass(frozen=True)
class Release:
    summary: dict[str, Any]
    examples: list[Example]


def run_gate(
    model: ModelFile, options: GateOptions, validation: Lines | None, folder: Path
) -> Release:
    """Files that pass go to `folder`. Without limits, only the trained-for one is built."""
    lines = validation or generated_lines(model.spec, GENERATED_LINES, options.seed, options.fonts)
    if validation:
        calibration = lines_in(validation, model)
        attacked = calibration.sample(ATTACKED_LINES)
    else:
        if model.locator:
            note(
                "warning: without --validation frames, the limits are held only to the recognizer."
            )
        calibration = generated_lines(
            model.spec, CALIBRATION_LINES, options.seed + 1, options.fonts
        )
        attacked = lines.sample(ATTACKED_LINES)
    rows: list[dict[str, Any]] = []
    with TemporaryDirectory(prefix="fedocr-") as scratch:
        for name, (precision, sparsity) in _variants(model, options).items():
            note(f"Building the {name} variant.")
            path = Path(scratch, f"{name}.fedocr")
            try:
                compress(model, precision, sparsity, calibration).save(path)
            except RunError as error:
                rows.append({"name": name, "failures": [str(error)]})
                continue
            row: dict[str, Any] = {"name": name} | measure(path, lines, whole=bool(validation))
            if options.min_attack_accuracy is not None:
                report = Attacker(ModelFile.load(path)).sweep(attacked, [options.attack_eps])
                row |= {"attack_accuracy": report.results[-1]["char_accuracy"]}
                row |= {"warnings": report.warnings}
            row["failures"] = failures(row, options)
            rows.append(row)
            if row["failures"]:
                (folder / path.name).unlink(missing_ok=True)
            else:
                write_atomic(folder / path.name, path.read_bytes())
    passed = [row for row in rows if not row["failures"]]
    chosen = min(passed, key=lambda row: row["bytes"])["name"] if passed else None
    summary = {
        "chosen": chosen and f"{folder.name}/{chosen}.fedocr",
        "validation": "given" if validation else "generated",
        "variants": rows,
    }
    if not options.has_limits:
        return Release(summary, [])
    shown = ModelFile.load(folder / f"{chosen}.fedocr") if chosen else model
    sizes = sorted({min(options.attack_eps * factor, 1) for factor in (0.25, 0.5, 1, 2)})
    report = Attacker(shown, restarts=1).sweep(attacked, sizes)
    robustness = {"clean": report.clean, "results": report.results, "warnings": report.warnings}
    return Release(summary | {"attack": {"of": chosen or "float32"} | robustness}, report.examples)


def _variants(model: ModelFile, options: GateOptions) -> dict[str, tuple[str, float]]:
    if model.precision == "binary":
        return {"binary": ("binary", 0.0)}
    if not options.has_limits:
        return {precision: (precision, 0.0) for precision in filter(None, [options.quantize])}
    variants = {precision: (precision, 0.0) for precision in ("float32", "float16", "int8")}
    if not options.prune:
        variants["binary"] = ("binary", 0.0)
    if options.prune < ONE_SHOT_SPARSITY and options.quantize != "binary":
        variants["int8-pruned"] = ("int8", ONE_SHOT_SPARSITY)
    return variants


def failures(row: dict[str, Any], options: GateOptions) -> list[str]:
    floors = {"line_accuracy": options.min_accuracy, "attack_accuracy": options.min_attack_accuracy}
    ceilings = {"bytes": options.max_bytes, "latency_ms": options.max_latency_ms}
    return [
        f"{name} {row[name]:.4g} is under {limit:g}"
        for name, limit in floors.items()
        if limit is not None and row[name] < limit
    ] + [
        f"{name} {round(row[name], 4)} is over {limit}"
        for name, limit in ceilings.items()
        if limit is not None and row[name] > limit
    ]
