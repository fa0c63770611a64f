"""`fedocr simulate` and `fedocr train`."""

from pathlib import Path
from typing import Any

import fedocr
from fedocr.cli.app import app
from fedocr.cli.options import Json, Overwrite, RecipeFile, Resume, RunOut
from fedocr.cli.recipe_flags import recipe_flags
from fedocr.core.terminal import note, print_fields, print_json
from fedocr.release.options import ReleaseOptions
from fedocr.run.options import DataOptions, TrainingOptions
from fedocr.run.recipe import Recipe


@app.command()
@recipe_flags(*reversed(Recipe.__bases__))
def simulate(
    recipe: RecipeFile = None,
    out: RunOut = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **settings: Any,
) -> None:
    """Train federatedly on simulated clients. Without --data, on generated digit lines."""
    summary = fedocr.simulate(recipe, out=out, resume=resume, overwrite=overwrite, **settings)
    print_summary(summary, as_json)


@app.command()
@recipe_flags(DataOptions, TrainingOptions, ReleaseOptions)
def train(
    recipe: RecipeFile = None,
    out: RunOut = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **settings: Any,
) -> None:
    """Train centrally, with all the lines in one place."""
    summary = fedocr.train(recipe, out=out, resume=resume, overwrite=overwrite, **settings)
    print_summary(summary, as_json)


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(summary)
        return
    if "comparison" in summary:
        print(Path(summary["out"], "comparison.txt").read_text("utf-8"), end="")
        note(f"The plot is {Path(summary['out'], 'comparison.png')}.")
        return
    fields = {}
    if test := summary["test"]:
        fields["test lines" if summary["test_source"] == "test" else "held-out lines"] = test[
            "lines"
        ]
        fields |= {"line accuracy": test["line_accuracy"], "char accuracy": test["char_accuracy"]}
    elif (accuracy := summary.get("held_out_accuracy")) is not None:
        fields["line accuracy at the sites"] = accuracy
    if alone := summary.get("alone"):
        fields |= {
            "clients' own lines": alone["lines"],
            "  read by the start": alone["start"],
            "  by each client alone": alone["alone"],
            "  by all together": alone["together"],
        }
    if personal := summary.get("personal"):
        fields |= {
            "clients' own lines": personal["lines"],
            "  by all together": personal["together"],
            "  by each one's adapted model": personal["personal"],
        }
    if baselines := summary.get("baselines"):
        fields["centralized (lines)"] = baselines["centralized"]["line_accuracy"]
        fields["a client alone (lines)"] = baselines["alone"]["line_accuracy"]
    if summary["epsilon"] is not None:
        fields["epsilon"] = summary["epsilon"]
    out = Path(summary["out"])
    if release := summary.get("release"):
        fields["release"] = out / release["chosen"]
    print_fields(fields | {"model": out / "model.fedocr", "report": out / "report.html"})
