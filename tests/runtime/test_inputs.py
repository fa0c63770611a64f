"""What `read` takes: kinds of images, word lists, and model files."""

import io
import shutil
import struct
import sys
import tracemalloc
import zipfile
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

from fedocr import Recognizer
from fedocr.core.documents import check_format
from fedocr.core.errors import UserError
from fedocr.core.images import find_images, load_image
from fedocr.data.labels import read_labels
from fedocr.runtime.modelfile import ModelFile

HEIC_START = b"\0\0\0\x18ftypheic\0\0\0\0mif1heic"


@pytest.fixture
def line(digit_lines):
    return read_labels(digit_lines / "test.csv")[0]


@pytest.mark.slow
def test_images_in_memory(trained, line):
    recognizer = Recognizer.load(trained / "model.fedocr")
    with open(line.path, "rb") as stream:  # noqa: PTH123
        content, mask = stream.read(), load_image(line) < 128
        stream.seek(0)
        sources = [line.path, Image.open(line.path), content, bytearray(content), stream]
        sources += [io.BytesIO(content), mask, mask.astype(np.uint8), mask.astype(int)]
        readings = recognizer.read_many(sources)
    assert [reading.text for reading in readings] == [line.text] * len(sources)
    with pytest.raises(UserError, match=r"images\[1\]: .* not a readable"):
        recognizer.read_many([content, b"words"])
    for single in (line.path, content, mask, Image.open(line.path)):
        with pytest.raises(UserError, match="takes a list"):
            recognizer.read_many(single)
    with pytest.raises(UserError, match="'rb'"):
        recognizer.read(io.StringIO("text"))


@pytest.mark.slow
def test_standard_input_and_word_lists(cli, trained, line, tmp_path):
    (words := tmp_path / "words.txt").write_bytes(f"{line.text}\n1234\t9\nёж\n".encode("cp1251"))
    flags = ("--words", words, "--encoding", "cp1251")
    with open(line.path, "rb") as stream:  # noqa: PTH123
        done = cli("read", trained / "model.fedocr", "-", *flags, stdin=stream)
    assert done.stdout.split("\t")[:2] == ["-", line.text]
    assert "2 of 3 words" in done.stderr and "ёж" in done.stderr


def test_a_pil_image_is_turned_upright_and_left_alone():
    image = Image.new("L", (4, 9))
    image.getexif()[0x0112] = 6
    assert load_image(image).shape == (4, 9) and image.size == (4, 9)


def test_no_picture_leaves_a_folder_unmentioned(tmp_path, capsys, monkeypatch):
    picture = Image.new("RGB", (16, 16), (90, 90, 90))
    for name in ("a.avif", "b.jp2"):
        picture.save(tmp_path / name)
        assert abs(load_image(tmp_path / name).mean() - 90) < 3
    picture.save(tmp_path / "c", "JPEG")
    (tmp_path / "d.HEIC").write_bytes(HEIC_START)
    for name in ("e.dng", "f.svg", "notes"):
        (tmp_path / name).write_text("x")
    found = [path.name for path in find_images([tmp_path])]
    assert found == ["a.avif", "b.jp2", "c", "d.HEIC", "e.dng"]
    assert "f.svg" in capsys.readouterr().err
    for label in "78":
        for name in ("a.avif", "c"):
            (folder := tmp_path / "classes" / label).mkdir(parents=True, exist_ok=True)
            shutil.copy(tmp_path / name, folder / name.replace("a.", f"{label}x."))
    assert len(read_labels(tmp_path / "classes")) == 2
    assert "7/c" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    with pytest.raises(UserError, match=r"d.HEIC: .*\[heic\]"):
        load_image(tmp_path / "d.HEIC")


@pytest.mark.slow
def test_a_model_keeps_its_conversion_to_grey(trained, line, tmp_path):
    ink = 1 - load_image(line)[..., None] / 255
    red_on_green = (ink * (0, 0, 255) + (1 - ink) * (0, 130, 0)).astype(np.uint8)
    cv2.imwrite(picture := str(tmp_path / "a.png"), red_on_green)
    model, hashes = ModelFile.load(trained / "model.fedocr"), set()
    for grey, version in (("luma", 1), ("contrast", 2)):
        replace(model, spec=replace(model.spec, grey=grey)).save(tmp_path / grey)
        recognizer = Recognizer.load(tmp_path / grey)
        assert recognizer.model.describe()["format"] == version
        assert (recognizer.read(picture).text == line.text) == (grey == "contrast")
        hashes.add(recognizer.model.training_hash)
    assert len(hashes) == 1


@pytest.mark.slow
@pytest.mark.parametrize("understated", [False, True])
@pytest.mark.parametrize("name", ["weights.f32", "read.tflite", "manifest.json", "arrays/a.npy"])
def test_a_bloated_member_is_refused_unread(trained, tmp_path, name, understated):
    with (
        zipfile.ZipFile(trained / "model.fedocr") as source,
        zipfile.ZipFile(path := tmp_path / "m.fedocr", "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for other in set(source.namelist()) - {name}:
            target.writestr(other, source.read(other))
        target.writestr(name, bytes(24 * 2**20))
    if understated:
        content = bytearray(path.read_bytes())
        size = source.getinfo("weights.f32").file_size
        struct.pack_into("<I", content, content.rindex(b"PK\1\2") + 24, size)
        path.write_bytes(content)
    tracemalloc.start()
    try:
        with pytest.raises(UserError, match="damaged"):
            ModelFile.load(path)
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()


def test_a_format_may_be_quoted(tmp_path):
    check_format(tmp_path, "1")
    with pytest.raises(UserError, match="Upgrade"):
        check_format(tmp_path, "99")
    with pytest.raises(UserError, match="must be a number"):
        check_format(tmp_path, "one")
