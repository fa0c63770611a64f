"""The demo is an ordinary simulation, on frames that it draws first."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fedocr.core.errors import UserError
from fedocr.core.extras import how_to_install
from fedocr.core.terminal import note
from fedocr.run.folder import RunFolder
from fedocr.simulation.demo.cameras import CAMERAS
from fedocr.simulation.demo.frames import save_frames

LABELLED, HELD_OUT = 8, 40
"""Frames of each site."""
SETTINGS = {
    "split": "group",
    "alone": True,
    "holdout": 0.0,
    "calibrate": False,
    "base": "digits",
    "locator_base": True,
    "locator_share": 0.25,
    "learning_rate": 0.002,  # At the 0.004 of a fresh locator, a site alone overfits more.
    "rounds": 8,
    "local_steps": 8,
}


def prepare(out: Path, seed: int, overwrite: bool) -> dict[str, Any]:
    """Draw the frames into `out`, and give the simulation's settings."""
    if not find_spec("tensorflow"):
        raise UserError(f"the demo needs the extra [train]. {how_to_install('train')}")
    if out.exists() and not out.is_dir():
        raise UserError(f"{out} is a file. --out names a folder.")
    run, frames = RunFolder(out), out / "frames"
    if any(run.written.own_files()) and not overwrite:
        raise UserError(
            f"{out} already holds a run. Add --resume to go on with it or --overwrite to replace "
            "it, or choose another --out."
        )
    run.written.refuse_loss()  # Before the frames that it was trained on are replaced.
    note(f"Drawing {LABELLED + HELD_OUT} frames for each of {len(CAMERAS)} sites into {frames}.")
    save_frames(frames, seed, LABELLED, HELD_OUT)
    return SETTINGS | {"data": frames / "train.csv", "test": frames / "test.csv", "seed": seed}
