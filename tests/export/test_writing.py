import sys
from dataclasses import replace

import pytest
from ai_edge_litert import schema_py_generated as schema
from released.common import FILES, command, load

from fedocr.runtime.flatbuffer import pack, unpack
from fedocr.runtime.modelfile import ModelFile

FLOAT, INT8 = FILES / "models/float.fedocr", FILES / "models/int8.fedocr"


@pytest.fixture
def refusal(tmp_path, capsys):
    """What the command says, once it is known to have changed nothing."""

    def said(model, name, *flags, status=2):
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        command("export", model, "--out", tmp_path / name, *flags, status=status)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
        return capsys.readouterr().err

    return said


def test_exports_of_one_model_share_their_json(tmp_path, refusal):
    command("export", INT8, "--out", tmp_path / "m.tflite")
    alone = load(tmp_path / "m.json")
    command("export", INT8, "--out", tmp_path / "m.onnx")
    assert load(tmp_path / "m.json").items() > alone.items()
    assert "m.onnx already exists" in refusal(INT8, "m.onnx")
    command("export", FLOAT, "--out", tmp_path / "m.onnx", "--overwrite")
    assert "tflite" not in load(tmp_path / "m.json")
    (tmp_path / "m.onnx").unlink()
    assert "m.json already exists" in refusal(INT8, "m.onnx")


@pytest.mark.parametrize("name", ["m.onnx", "m.json"])
def test_a_file_of_somebody_else_stays(name, tmp_path, refusal):
    (tmp_path / name).write_text('{"mine": true}')
    assert f"{name} is in the way" in refusal(FLOAT, "m.onnx", "--overwrite")


def test_mistakes_name_their_cure(refusal, monkeypatch):
    assert "must end in .tflite or " in refusal(FLOAT, "m.pt")
    assert "--confidence does not apply" in refusal(FLOAT, "m.tflite", "--confidence")
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert "[onnx]. Run pip install onnx." in refusal(FLOAT, "m.onnx")


def test_other_families_are_refused(tmp_path, refusal):
    assert "ONNX takes GeoTRNet" in refusal(FILES / "models/squeezedtext.fedocr", "m.onnx")
    graph = unpack((model := ModelFile.load(FLOAT)).read_graph)
    (code,) = (c for c in graph.operatorCodes if c.builtinCode == schema.BuiltinOperator.ADD)
    code.builtinCode = schema.BuiltinOperator.SQUARED_DIFFERENCE
    replace(model, read_graph=pack(graph)).save(tmp_path / "odd.fedocr")
    assert "SQUARED_DIFFERENCE" in refusal(tmp_path / "odd.fedocr", "m.onnx")


@pytest.mark.parametrize("model", [FLOAT, INT8])
@pytest.mark.parametrize("fault", ["network", "preprocessing"])
def test_an_export_that_differs_is_not_written(model, fault, refusal, monkeypatch):
    from fedocr.export.onnx import network, pixels

    if fault == "network":
        monkeypatch.setitem(network._ELEMENTWISE, "ADD", "Sub")
    else:
        monkeypatch.setattr(pixels, "NOISE_FLOOR", 2.0)
    assert "differs from the model" in refusal(model, "m.onnx", status=1)


def test_a_damaged_model_is_named(tmp_path, refusal):
    replace(ModelFile.load(FLOAT), read_graph=b"no graph").save(tmp_path / "bad.fedocr")
    assert "bad.fedocr is damaged" in refusal(tmp_path / "bad.fedocr", "m.tflite")
