"""`fedocr demo`."""

import shlex
from pathlib import Path
from typing import Any

import fedocr
from fedocr.cli.app import app
from fedocr.cli.options import Json, Overwrite, Resume, RunOut, Seed, Threads
from fedocr.cli.simulate import print_summary
from fedocr.core.terminal import print_fields


@app.command()
def demo(
    out: RunOut = None,
    seed: Seed = 0,
    workers: Threads = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """See what six sites gain by training together, on generated frames of meters."""
    from fedocr.run.folder import RunFolder, default_folder
    from fedocr.simulation.demo.run import prepare

    settings = {}
    if not resume or (out and not overwrite and not RunFolder(out).recipe_path.exists()):
        out = out or default_folder()
        settings = prepare(out, seed, overwrite)
    summary = fedocr.simulate(
        out=out, resume=resume, overwrite=overwrite, workers=workers, **settings
    )
    if as_json or "alone" not in summary:  # --resume may have named another run.
        print_summary(summary, as_json)
    else:
        _print_result(summary)


def _print_result(summary: dict[str, Any]) -> None:
    out, alone = Path(summary["out"]), summary["alone"]
    print(f"Whole frames read right, of the same {alone['lines']} held out from all training:")
    print(f"  the base alone   {alone['start']:6.1%}  before any round, behind a shipped locator")
    print(f"  each site alone  {alone['alone']:6.1%}  each frame read by its own site's model")
    print(f"  all together     {alone['together']:6.1%}  one model, and no frame left its site")
    print()
    command = ["fedocr", "read", str(out / "model.fedocr"), str(out / "frames/test")]
    print_fields({"report": out / "report.html", "try": shlex.join(command)})
