"""What every target of `fedocr export` gives, and the one way in which that is written."""

import json
from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from fedocr.core.errors import UserError
from fedocr.core.files import (
    refuse_existing,
    refuse_foreign,
    refuse_inputs,
    together,
    write_atomic,
    write_json,
)
from fedocr.core.terminal import note
from fedocr.export import EXPORTERS
from fedocr.export.description import describe_model, is_description
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer


class Export(NamedTuple):
    files: dict[str, bytes]
    """By name, without the JSON. They go into one folder."""
    description: dict[str, Any]
    """What the JSON has beyond `describe_model`, under a key of the target's own, such as `c`:
    X.onnx and X.c share one X.json.
    """


class Exporter(ABC):
    FLAGS: tuple[str, ...] = ()
    """Those of the command's switches that it takes."""

    def __init__(self, flags: Collection[str] = ()) -> None:
        self.flags = flags

    @abstractmethod
    def objection(self, model: ModelFile) -> str | None:
        """Why it cannot take this model, and what to do instead. None if it can."""

    @abstractmethod
    def export(self, model: ModelFile, stem: str) -> Export:
        """`stem` is the name that the user chose, without its folder and suffix."""

    @abstractmethod
    def check(self, model: ModelFile, export: Export) -> None:
        """Run the export beside the model, and raise RunError if the two disagree."""

    @abstractmethod
    def wrote(self, head: bytes) -> bool:
        """Whether a file that begins so is an earlier export, which --overwrite may replace."""

    def write(self, source: Path, out: Path, overwrite: bool = False) -> list[Path]:
        """All of the files appear, or none. Gives their paths."""
        model, sidecar = Recognizer.load(source).model, out.with_suffix(".json")
        if objection := self.objection(model):
            raise UserError(objection)
        refuse_existing(out, overwrite, [source])
        refuse_inputs([sidecar], [source])
        if not (earlier := _description_of(model, sidecar)):
            refuse_existing(sidecar, overwrite)
        refuse_foreign(sidecar, is_description)
        export = self.export(model, out.stem)
        files = {out.with_name(name): content for name, content in export.files.items()}
        for path in files:
            refuse_existing(path, overwrite, [source])
            refuse_foreign(path, self.wrote)
        self.check(model, export)
        if sidecar.exists() and not earlier:
            for other in filter(Path.exists, set(map(out.with_suffix, EXPORTERS)) - {out}):
                note(f"warning: {sidecar} will no longer describe {other}. Export that again too.")
        with together():
            write_json(sidecar, describe_model(model) | earlier | export.description)
            for path, content in files.items():
                write_atomic(path, content)
        return [*files, sidecar]


def _description_of(model: ModelFile, sidecar: Path) -> dict[str, Any]:
    """What other exports of this very model left there. It is kept."""
    with suppress(OSError, ValueError):
        if sidecar.is_file() and is_description(content := sidecar.read_bytes()):
            described = json.loads(content)
            if (described.get("id"), described["precision"]) == (model.id, model.precision):
                return described
    return {}
