"""examples/microcontroller, in QEMU."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import cv2
import pytest

from fedocr.export.c.exporter import CExporter
from fedocr.export.checking import sample_lines
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer

pytestmark = pytest.mark.slow
EXAMPLE = Path(__file__).parents[3] / "examples" / "microcontroller"


@pytest.mark.parametrize("core", [[], ["CPU=-mcpu=cortex-m3", "BOARD=mps2-an385"]], ids=["4", "3"])
def test_the_digits_base_runs_in_128k_of_flash_and_64k_of_ram(core, need, tmp_path):
    need("make", "arm-none-eabi-gcc", "qemu-system-arm")
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    model = ModelFile.load(Path("digits"))
    for name, content in CExporter().export(model, "meter").files.items():
        (tmp_path / name).write_bytes(content)
    images = sample_lines(replace(model.spec, alphabet="0123456789", min_length=4, max_length=6), 3)
    (tmp_path / "x.pgm").write_bytes(b"".join(cv2.imencode(".pgm", x)[1].tobytes() for x in images))
    # The linker holds it to those sizes, and has no C library to offer.
    command = ["make", "-s", "run", "IMAGES=x.pgm", *core]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    rows = re.findall(r"(?m)^(.*)\t(\d+)%\t\d+k instructions\t(\d+) bytes", done.stdout)
    for (text, percent, stack), wanted in zip(
        rows, map(Recognizer(model).read, images), strict=True
    ):
        assert (text, int(percent) / 100) == (
            wanted.text,
            pytest.approx(wanted.confidence, abs=0.05),
        )
        assert 200 < int(stack) < 2048
    assert len(rows) == 3
