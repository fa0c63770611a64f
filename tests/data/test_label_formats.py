"""JSON, containers and folders."""

import contextlib
import gzip
import json
import pickle
import struct
from pathlib import Path

import cv2
import lmdb
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedocr.core.errors import UserError
from fedocr.core.images import load_image
from fedocr.data.labels import read_labels, write_labels


def tree(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return root


def listed(source, **options):
    return [(Path(sample.path).name, sample.text) for sample in read_labels(source, **options)]


def idx(array):
    return struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape) + array.tobytes()


@pytest.mark.parametrize(
    "content",
    [
        '{"file_name": "a.png", "text": 1.50}\n\n{"file_name": "b.png", "text": 7}\n',
        '```json\n{"filename": "a.png", "text": "1.50"}\n{"filename": "b.png", "text": "7"}\n```',
        '[{"image": {"path": "a.png"}, "label": 1.50},\n{"Image": "b.png", "Label": "7"}]',
        '{"a.png": "1.50",\n"b.png": "7"}',
        '{"data_list": [{"img_path": "a.png", "instances": [{"text": "1.50"}]},\n'
        '{"img_path": "b.png", "instances": [{"text": "7"}]}]}',
    ],
)
def test_json_keeps_the_spelling_of_numbers_and_knows_its_lines(tmp_path, content):
    tree(tmp_path, {"anything.dat": content})
    assert listed(tmp_path) == [("a.png", "1.50"), ("b.png", "7")]
    line = content[: content.index("b.png")].count("\n") + 1
    assert read_labels(tmp_path)[1].origin.endswith(f"anything.dat:{line}")


def test_broken_json_lines_are_reported_by_line(tmp_path):
    tree(tmp_path, {"metadata.jsonl": '{"path": "a.png", "text": "1"}\n{"path": \n'})
    with pytest.raises(UserError, match="metadata.jsonl:2: this is not valid JSON"):
        read_labels(tmp_path)


keys = ["path", "text", "a.png", "group", "images", "annotations", "instances", "data_list", "id"]
values = st.recursive(
    st.sampled_from([None, True, 1, "a.png", "", "\ud800"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(keys), inner),
    max_leaves=8,
)


@settings(max_examples=150)
@given(values)
def test_any_json_gives_labels_or_a_message(tmp_path_factory, value):
    root = tree(tmp_path_factory.getbasetemp(), {"any.json": json.dumps(value)})
    with contextlib.suppress(UserError):
        assert read_labels(root / "any.json")


def test_coco_boxes_spell_a_line_from_left_to_right(tmp_path):
    boxes = [(30, 1), (0, 2), (10, 3), (20, 1)]
    coco = {
        "images": [{"id": 5, "file_name": "a.png"}],
        "categories": [{"id": i, "name": name} for i, name in enumerate(["digits", *"07 "])],
        "annotations": [{"image_id": 5, "category_id": c, "bbox": [x, 0, 9, 9]} for x, c in boxes],
    }
    tree(tmp_path, {"annotations/instances_train.json": json.dumps(coco), "train/a.png": ""})
    [sample] = read_labels(tmp_path / "annotations")
    assert (sample.text, sample.path) == ("7 00", str(tmp_path / "train/a.png"))
    assert listed(tmp_path) == [("a.png", "7 00")]


def test_mnist_parts_writers_and_written_subsets(tmp_path, capsys):
    pixels = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
    files = {
        "train-images-idx3-ubyte.gz": gzip.compress(idx(pixels)),
        "train-labels-idx1-ubyte.gz": gzip.compress(idx(np.uint8([5, 0]))),
        "t10k-images-idx3-ubyte": idx(pixels[:1]),
        "t10k-labels-idx1-ubyte": idx(np.uint8([9])),
        "writers.csv": "split,index,writer\ntrain,0,ann\ntrain,1,bo\ntest,0,cy\n",
    }
    train = read_labels(tree(tmp_path, files))
    assert [(s.text, s.group) for s in train] == [("5", "ann"), ("0", "bo")]
    assert "training part" in capsys.readouterr().err
    test = tmp_path / "t10k-images-idx3-ubyte"
    assert [(s.text, s.group) for s in read_labels(test)] == [("9", "cy")]
    write_labels(tmp_path / "split/client.csv", train[1:])
    [again] = pickle.loads(pickle.dumps(read_labels(tmp_path / "split/client.csv")))
    assert np.array_equal(load_image(again), pixels[1])
    test.write_bytes(idx(pixels[:1])[:-1])
    with pytest.raises(UserError, match="truncated"):
        read_labels(test)


def test_lmdb(tmp_path):
    image = np.full((4, 6), 80, np.uint8)
    with lmdb.open(str(tmp_path)) as database, database.begin(write=True) as store:
        store.put(b"num-samples", b"2")
        store.put(b"image-000000001", cv2.imencode(".png", image)[1].tobytes())
        store.put(b"label-000000001", "e\u0301".encode())
        store.put(b"label-000000002", b"007")
    first, second = read_labels(tmp_path)
    assert (first.text, second.text) == ("é", "007")
    assert np.array_equal(load_image(first), image)
    with pytest.raises(UserError, match="label-000000002.*no such image"):
        load_image(second)
    file = tmp_path / "data.mdb"
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(UserError, match="Copy it again"):
        read_labels(tmp_path)


def test_pairs(tmp_path):
    files = {"1.bin.png": "", "1.gt.txt": "007\n", "p/2.tif": "", "p/2.gt.txt": b"caf\xe9\r\n"}
    tree(tmp_path, files | {"3.gt.txt": "lost", "README.txt": "1.png is nice"})
    assert listed(tmp_path) == [("1.bin.png", "007"), ("3.png", "lost"), ("2.tif", "café")]


def test_a_folder_for_each_label(tmp_path):
    labels = ["007", "bus", "car", "e\u0301", "test", "train"]
    tree(tmp_path, {f"{label}/a.png": "" for label in [*labels, ".cache", "__MACOSX"]})
    assert [text for _, text in listed(tmp_path)] == ["007", "bus", "car", "é", "test", "train"]


@pytest.mark.parametrize(
    "files",
    [
        {"train.csv": "a.png,1", "val.csv": "c.png,3", "test.csv": "b.png,2"},
        {"labels.csv": "a.png,1", "test.csv": "b.png,2"},
        {"rec_gt_train.txt": "a.png\t1", "rec_gt_test.txt": "b.png\t2"},
        {"train/metadata.csv": "a.png,1", "test/metadata.csv": "b.png,2"},
        {"set/train/1/a.png": "", "set/test/2/b.png": ""},
        {"train/a.gt.txt": "1", "test/b.gt.txt": "2"},
    ],
)
def test_training_and_test_parts_are_never_mixed(tmp_path, capsys, files):
    assert listed(tree(tmp_path, files)) == [("a.png", "1")]
    assert "and not" in capsys.readouterr().err
    assert listed(tmp_path, part="test") == [("b.png", "2")]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"images/a.png": ""}, "holds no labels"),
        ({"may.csv": "a.png,1", "june.csv": "b.png,2"}, "june.csv, may.csv"),
    ],
)
def test_unclear_folders_are_refused(tmp_path, files, message):
    with pytest.raises(UserError, match=message):
        read_labels(tree(tmp_path, files))
