"""`fedocr compare`."""

from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import app
from fedocr.cli.options import Json, Overwrite
from fedocr.core.errors import UserError
from fedocr.core.files import refuse_existing, refuse_foreign
from fedocr.core.terminal import note, print_json


@app.command()
def compare(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Folders of runs or sweeps.")
    ],
    out: Annotated[Path | None, typer.Option(help="A folder for the table and its plot.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Tabulate finished runs, with means and spreads over their seeds."""
    from fedocr.report.comparison import FILES, Comparison, is_saved_in
    from fedocr.simulation.comparing import finished_runs, save_comparison

    comparison = Comparison.of(finished_runs(runs))
    if out:
        if out.is_file():
            raise UserError(f"{out} is a file. --out names a folder.")
        for name in FILES:
            refuse_existing(out / name, overwrite)
            refuse_foreign(out / name, lambda _: is_saved_in(out))
        save_comparison(comparison, out)
        note(f"The plot is {out / FILES[-1]}.")
    if as_json:
        print_json({"comparison": comparison.to_json()})
    else:
        print(comparison.table(), end="")
