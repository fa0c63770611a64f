"""Federated accuracy from a warm start and no base, beside central training on the same budget.

python benchmarks/accuracy.py DATA RUNS [SET ...]

DATA has a folder for each set, with train.csv and test.csv. confidence.py, peers.py,
reading_speed.py and release.py take the models that it leaves in RUNS.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from running import fedocr, print_row

from fedocr.run.recipe import load_recipe
from fedocr.runtime.modelfile import ModelFile
from fedocr.training.state import RunState

DIRICHLET = ["--clients", 10, "--split", "dirichlet", "--alpha", 0.5]
SETS = {
    "watermeter": DIRICHLET,
    "receipt_amounts": ["--split", "group"],
    "meter_digits": ["--split", "group"],
    "wire_markers": DIRICHLET,
    "arabic_lines": DIRICHLET,
}


def centralized(run: Path, data: list[object]) -> float:
    """`fedocr train` would repeat the same warm start, so it is given the federation's."""
    warm, start = run.with_suffix(".warm"), RunState.load(run / "checkpoint.npz").start_weights
    replace(ModelFile.load(run / "model.fedocr"), weights=start).save(warm)
    rehearsal = load_recipe(run / "recipe.toml", {}).rehearsal
    flags = ["--init", warm, "--rehearsal", rehearsal, "--overwrite", "--json"]
    done = fedocr("train", *data, *flags, "--out", run.with_suffix(".central"))
    warm.unlink()
    return done.json["test"]["line_accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    options = parser.parse_args()
    scores = "federated", "characters", "central"
    print_row("set", "model", "parameters", *scores, "seconds", "CPU s", "peak MB")
    for name in options.sets:
        folder, run = options.data / name, options.runs / name
        data = ["--data", folder / "train.csv", "--test", folder / "test.csv"]
        flags = [*SETS.get(name, DIRICHLET), "--base", "none"]
        done = fedocr("simulate", *data, *flags, "--out", run, "--json")
        summary = done.json
        print_row(
            name,
            summary["model"],
            summary["parameters"],
            f"{summary['test']['line_accuracy']:.1%}",
            f"{summary['test']['char_accuracy']:.1%}",
            f"{centralized(run, data):.1%}",
            *(round(cost) for cost in (done.seconds, done.cpu_seconds, done.peak_mb)),
        )


if __name__ == "__main__":
    main()
