"""`fedocr attack`."""

import re
from fractions import Fraction
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from fedocr.cli.app import app
from fedocr.cli.options import Data, Json, Model, Seed, SkipBad
from fedocr.cli.recipe_flags import label_flags
from fedocr.core.errors import UserError
from fedocr.core.terminal import note, print_json
from fedocr.data.options import LabelOptions


class _ManyEps(TyperCommand):
    """Lets `--eps 0.1 0.3` stand for `--eps 0.1 --eps 0.3`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelled_out: list[str] = []
        for word in args:
            in_list = spelled_out[-2:-1] == ["--eps"] or "".join(spelled_out[-1:])[:6] == "--eps="
            if in_list and re.fullmatch(r"[\d.][\d./e-]*", word):
                spelled_out.append("--eps")
            spelled_out.append(word)
        return super().parse_args(ctx, spelled_out)


@app.command(cls=_ManyEps)
@label_flags
def attack(
    labels: LabelOptions,
    model: Model,
    data: Data,
    eps: Annotated[
        list[str] | None,
        typer.Option(
            help="Sizes on the 0-1 pixel scale, as 0.1 or 8/255. [default: 0.01 0.03 0.1]"
        ),
    ] = None,
    steps: Annotated[int, typer.Option(min=1, max=1000, help="PGD steps.")] = 40,
    restarts: Annotated[int, typer.Option(min=1, max=100, help="PGD's random starts.")] = 2,
    lines: Annotated[
        int | None, typer.Option(min=1, help="Attack only this many lines, drawn at random.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
    skip_bad: SkipBad = False,
) -> None:
    """Measure accuracy under attacks and everyday damage."""
    from fedocr.data.labels import read_labels
    from fedocr.release.attack import Attacker
    from fedocr.release.damage import damage_sweep
    from fedocr.release.examples import labelled_examples, lines_in
    from fedocr.runtime.modelfile import ModelFile

    sizes = [_size(text) for item in eps or ["0.01,0.03,0.1"] for text in item.split(",")]
    target = ModelFile.load(model)
    chosen = labelled_examples(target, read_labels(data, part="test", options=labels), skip_bad)
    chosen = lines_in(chosen.sample(lines or len(chosen)), target)
    if target.locator:
        note("These are the lines that the locator finds. It is not itself attacked.")
    note(f"Attacking {len(chosen)} lines at {len(sizes)} sizes.")
    attacker = Attacker(target, steps, restarts, seed)
    report = attacker.sweep(chosen, sizes)
    damage = list(damage_sweep(attacker.recognizer, chosen, seed))
    for warning in report.warnings:
        note(f"warning: {warning}")
    if as_json:
        found = {"clean": report.clean, "results": report.results, "damage": damage}
        print_json(found | {"warnings": report.warnings})
        return
    rows = [("clean", 0, report.clean)]
    rows += [(row["attack"], row["eps"], row) for row in report.results]
    rows += [(f"damage: {row['damage']}", row["level"], row) for row in damage]
    print(f"{'attack':14}{'size':>9}  char_accuracy  line_accuracy")
    for name, size, row in rows:
        print(f"{name:14}{size:9.4g}  {row['char_accuracy']:13.4f}  {row['line_accuracy']:13.4f}")


def _size(text: str) -> float:
    try:
        size = float(Fraction(*map(Fraction, text.split("/", 1))))
    except (ValueError, ZeroDivisionError):
        size = -1
    if not 0 <= size <= 1:
        raise UserError(f"--eps {text} is not on the 0-1 scale. For 8 grey levels, write 8/255.")
    return size
