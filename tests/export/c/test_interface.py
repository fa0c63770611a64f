"""What a C program gets, and what the command writes or refuses."""

import json
import subprocess
from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr.core.errors import RunError, UserError
from fedocr.export.c import exporter, lowering, source
from fedocr.export.c.exporter import CExporter
from fedocr.runtime.recognizer import Recognizer

pytestmark = pytest.mark.slow


@pytest.fixture
def model(released):
    return released / "models" / "float.fedocr"


def test_two_models_link_and_take_any_arguments(tiny, released, harness):
    awkward = replace(tiny, spec=replace(tiny.spec, alphabet='€\\?*/😀"$ä='))
    image = cv2.imread(str(released / "lines" / "0.png"), 0)
    plain, text = (Recognizer(model).read(image).text for model in (tiny, awkward))
    size = len(text.encode())
    run = harness(
        f"""#include <limits.h>
        #include <stdio.h>
        #include <stdlib.h>
        #include "water-meter.h"
        #include "7 seg.h"
        static const unsigned char grey[] = {{{",".join(map(str, image.ravel()))}}}, blank[640];
        static void show(const unsigned char *pixels, int width, int height, int capacity) {{
            char *text = malloc(capacity > 0 ? capacity : 0);
            float confidence = model_7_seg_read(pixels, width, height, text, capacity);
            printf("%.1f %s\\n", confidence, capacity > 0 ? text : "");
            free(text);
        }}
        int main(void) {{
            char text[WATER_METER_CAPACITY];
            water_meter_read(grey, 40, 16, text, sizeof text);
            puts(text);
            show(grey, 40, 16, MODEL_7_SEG_CAPACITY);
            for (int room = {size + 1}; room >= -1; room--) show(grey, 40, 16, room);
            show(blank, 40, 16, 9), show(NULL, 40, 16, 9), show(grey, 1, 1, 9);
            show(grey, 0, 16, 9), show(grey, 40, 0, 9), show(grey, -40, -16, 9);
            show(grey, INT_MAX, INT_MAX, 9), show(grey, 65536, 65536, 9), show(grey, 1, INT_MIN, 9);
            return water_meter_read(grey, 40, 16, NULL, 9) > 0;
        }}""",
        {"water-meter": tiny, "7 seg": awkward},
    )
    assert size > len(text) == 3
    cut = [text.encode()[:count].decode(errors="ignore") for count in range(size - 1, -1, -1)]
    wanted = [plain, *[f"1.0 {text}"] * 2, *(f"0.0 {part}" for part in cut), *["0.0 "] * 11]
    assert run().decode().splitlines() == wanted


@given(st.text(min_size=1))
def test_any_file_name_gives_an_identifier(stem):
    name = source.identifier(stem)
    assert name.isascii() and name.isidentifier()


def test_the_command_writes_what_c_plus_plus_can_call(cli, model, need, tmp_path):
    need("cc", "c++")
    done = cli("export", model, "--out", tmp_path / "zähler.c")
    assert "only the weights" not in done.stderr
    function = json.loads((tmp_path / "zähler.json").read_text())["c"]["function"]
    (tmp_path / "main.cpp").write_text(
        f'#include "zähler.h"\nint main() {{ return {function}(nullptr, 0, 0, nullptr, 0) > 0; }}'
    )
    for command in (
        "cc -c zähler.c -o code.o",
        "c++ -Wall -Wextra -pedantic -Werror -fsyntax-only -x c++ zähler.c",
        "c++ main.cpp code.o",
        "./a.out",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True)


def test_only_an_earlier_export_is_overwritten(model, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    for _ in range(2):
        CExporter().write(model, tmp_path / "x.c", overwrite=True)
    assert "only the weights were checked" in capsys.readouterr().err
    (tmp_path / "x.h").write_text("int mine;")
    with pytest.raises(UserError, match="x.h"):
        CExporter().write(model, tmp_path / "x.c", overwrite=True)
    assert (tmp_path / "x.h").read_text() == "int mine;"


def test_wrong_layers_are_caught_without_a_compiler(model, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    blocks = lowering._Chain.blocks
    monkeypatch.setattr(lowering._Chain, "blocks", lambda chain, d: blocks(chain, d[::-1]))
    with pytest.raises(RunError, match="differs from the model"):
        CExporter().write(model, tmp_path / "x.c")
    assert not list(tmp_path.iterdir())


def test_wrong_code_is_caught_with_one(model, need, tmp_path, monkeypatch):
    need("cc")
    wrong = "layer->kind == RESIDUAL", "layer->kind == IMAGE"
    monkeypatch.setattr(exporter, "source", lambda *given: source.source(*given).replace(*wrong))
    with pytest.raises(RunError, match="differs from the model"):
        CExporter().write(model, tmp_path / "x.c")


def test_code_that_does_not_compile_is_not_written(model, need, tmp_path, monkeypatch):
    need("cc")
    monkeypatch.setattr(exporter, "source", lambda *given: "not C")
    with pytest.raises(RunError, match="the C code failed"):
        CExporter().write(model, tmp_path / "x.c")
    monkeypatch.setenv("PATH", "")
    assert len(CExporter().write(model, tmp_path / "x.c")) == 3


def test_a_models_name_stays_within_its_comment(tiny):
    named = replace(tiny, spec=replace(tiny.spec, model=f"{tiny.spec.model}-*/\nspilled /*"))
    for content in CExporter().export(named, "x").files.values():
        comment, _, code = content.partition(b"*/")
        assert b"spilled" in comment and b"spilled" not in code


def test_what_cannot_be_exported_is_refused_with_the_reason(tiny, released, tmp_path):
    with pytest.raises(UserError, match="squeezedtext model needs other layers"):
        CExporter().write(released / "models" / "squeezedtext.fedocr", tmp_path / "x.c")
    hebrew = replace(tiny, spec=replace(tiny.spec, direction="rtl"))
    assert "right-to-left" in CExporter().objection(hebrew)
    with pytest.raises(UserError, match="not finite"):
        CExporter().export(replace(tiny, weights=tiny.weights * np.nan), "x")
