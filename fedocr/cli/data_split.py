"""`fedocr data split`."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from fedocr.cli.app import data_app
from fedocr.cli.options import Json, Overwrite
from fedocr.cli.recipe_flags import label_flags, recipe_flags
from fedocr.core.errors import UserError
from fedocr.core.files import holds, refuse_existing, refuse_inputs, write_atomic
from fedocr.core.sample import source_files
from fedocr.core.terminal import note, print_json, printable
from fedocr.core.written import OutputFolder, Outputs
from fedocr.data.options import LabelOptions
from fedocr.run.options import SplitOptions
from fedocr.run.recipe import load_recipe


@data_app.command("split")
@label_flags
@recipe_flags(SplitOptions)
def split_command(
    labels: LabelOptions,
    source: Annotated[Path | None, typer.Argument(metavar="D", help="Labelled lines.")] = None,
    data: Annotated[Path | None, typer.Option(help="The same as D.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a CSV a client, and split.png.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Write only the plot, as this PNG.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives `simulate` this split.")] = 0,
    as_json: Json = False,
    overwrite: Overwrite = False,
    **settings: Any,
) -> None:
    """Show how a split deals lines to clients, and how skewed it is."""
    from fedocr.data.labels import read_labels, write_labels
    from fedocr.report.plots import split_plot
    from fedocr.simulation.splits import resolve_split, split_samples, split_view

    if not (data := source or data):
        raise UserError("name the labelled lines: fedocr data split D")
    for target in filter(None, (out, plot)):
        refuse_existing(target, overwrite)
    recipe = resolve_split(
        load_recipe(None, settings | {"data": data, "seed": seed}), has_data=True
    )
    samples = read_labels(data, options=labels)
    split = split_samples(samples, recipe)
    view = split_view(samples, split)
    even = recipe.model_copy(update={"split": "iid", "clients": len(split.parts)})
    iid_skew = split_view(samples, split_samples(samples, even)).skew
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
    if plot:
        refuse_inputs([plot], source_files(samples, data))
        write_atomic(plot, split_plot(view))
    if out:
        names = _file_names(split.names)
        written = OutputFolder(out, Outputs("split", _earlier_split))
        with written.replacing(source_files(samples, data), names):
            write_atomic(out / "split.png", split_plot(view))
            for name, part in zip(names, split.parts, strict=True):
                write_labels(out / name, (samples[index] for index in part))
        if split.kind == "feature":
            note("The CSVs name the original images: `simulate` adds each client's look itself.")


def _earlier_split(out: Path) -> Iterator[Path]:
    """Without a journal, a client's CSV is known by its header, and its number or its group."""
    if not holds(out / "split.png", re.compile(rb"\x89PNG.{8}IHDR.{21}pHYs", re.DOTALL).match):
        return
    yield out / "split.png"
    for path in sorted(filter(Path.is_file, out.glob("*.csv"))):
        with path.open(encoding="utf-8", errors="replace", newline="") as stream:
            if stream.readline(100) not in ("path,text\n", "path,text,group\n"):
                continue
            groups = {row[2] if len(row) > 2 else "" for row in csv.reader(stream)}
        named = re.escape(_file_names([groups.pop()])[0]) if len(groups) == 1 else "(?!)"
        if re.fullmatch(rf"client-\d+\.csv|(\d+-)?{named}", path.name):
            yield path


def _file_names(names: list[str]) -> list[str]:
    """A group's name may hold anything, and two may differ only in case."""
    safe = [re.sub(r"[^\w-]", "_", name)[:60] for name in names]
    if len({name.casefold() for name in safe}) < len(safe):
        safe = [f"{number}-{name}" for number, name in enumerate(safe, 1)]
    return [f"{name}.csv" for name in safe]
