"""Models in forms that run without fedocr. A target is an `Exporter`, and a line in this table."""

from pathlib import Path
from typing import TYPE_CHECKING

from fedocr.core.errors import UserError
from fedocr.core.registry import load_class

if TYPE_CHECKING:
    from fedocr.export.base import Exporter

EXPORTERS = {
    ".tflite": "litert:LiteRTExporter",
    ".onnx": "onnx:OnnxExporter",
    ".c": "c.exporter:CExporter",
}


def exporter_for(out: Path, *flags: str) -> "Exporter":
    if out.suffix not in EXPORTERS:
        raise UserError(f"--out must end in {' or '.join(EXPORTERS)}, not {out.name!r}.")
    kind = load_class(__name__, EXPORTERS[out.suffix])
    for flag in flags:
        if flag not in kind.FLAGS:
            raise UserError(f"--{flag} does not apply to a {out.suffix} file. Leave it out.")
    return kind(flags)
