"""`fedocr data split`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from fedocr.cli.app import data_app
from fedocr.cli.options import Encoding, Json, Overwrite
from fedocr.cli.recipe_flags import recipe_flags
from fedocr.core.errors import UserError
from fedocr.core.files import refuse_existing, write_atomic
from fedocr.core.terminal import note, print_json, printable
from fedocr.run.options import SplitOptions
from fedocr.run.recipe import load_recipe


@data_app.command("split")
@recipe_flags(SplitOptions)
def split_command(
    source: Annotated[Path | None, typer.Argument(metavar="D", help="Labelled lines.")] = None,
    data: Annotated[Path | None, typer.Option(help="The same as D.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a CSV a client, and split.png.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Write only the plot, as this PNG.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives `simulate` this split.")] = 0,
    encoding: Encoding = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
    **settings: Any,
) -> None:
    """Show how a split deals lines to clients, and how skewed it is."""
    from fedocr.data.labels import read_labels, write_labels
    from fedocr.report.plots import SplitView, split_plot
    from fedocr.simulation.splits import resolve_split, split_samples

    if not (labels := source or data):
        raise UserError("name the labelled lines: fedocr data split D")
    for target in filter(None, (out, plot)):
        refuse_existing(target, overwrite)
    recipe = resolve_split(load_recipe(None, settings | {"data": labels, "seed": seed}))
    samples = read_labels(labels, encoding)
    split = split_samples(samples, recipe)
    view = SplitView.of(samples, split)
    even = recipe.model_copy(update={"split": "iid", "clients": len(split.parts)})
    iid_skew = SplitView.of(samples, split_samples(samples, even)).skew
    clients = [
        {"name": name, "lines": lines, "commonest": view.commonest(index)}
        for index, (name, lines) in enumerate(zip(view.names, view.lines, strict=True))
    ]
    if as_json:
        print_json(
            {"split": split.kind, "skew": view.skew, "iid_skew": iid_skew, "clients": clients}
        )
    else:
        for client in clients:
            print(printable("{name:<24} {lines:>8} lines   {commonest}".format(**client)))
        print(f"label skew {view.skew:.3f} (an IID split of these lines has {iid_skew:.3f})")
    for picture in filter(None, (plot, out and out / "split.png")):
        write_atomic(picture, split_plot(view))
    if out:
        for name, part in zip(_file_names(split.names), split.parts, strict=True):
            write_labels(out / name, (samples[index] for index in part))
        if split.kind == "feature":
            note("The CSVs name the original images: `simulate` adds each client's look itself.")


def _file_names(names: list[str]) -> list[str]:
    """A group's name may hold anything, and two may differ only in case."""
    safe = [re.sub(r"[^\w-]", "_", name)[:60] for name in names]
    if len({name.casefold() for name in safe}) < len(safe):
        safe = [f"{number}-{name}" for number, name in enumerate(safe, 1)]
    return [f"{name}.csv" for name in safe]
