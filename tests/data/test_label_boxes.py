"""The `box` column."""

import json

import pytest

from fedocr.core.errors import UserError
from fedocr.data.labels import read_labels, write_labels


def test_boxes_are_read_and_written_back(tmp_path):
    (tmp_path / "in.csv").write_text(
        "path,text,box\na.png,0,\na.png,1,1 2 30 4.5\na.png,2,40 20 10 20 10 5 40 5\n"
    )
    boxes = [None, (1, 2, 31, 2, 31, 6.5, 1, 6.5), (40, 20, 10, 20, 10, 5, 40, 5)]
    assert [sample.box for sample in read_labels(tmp_path / "in.csv")] == boxes
    write_labels(tmp_path / "out.csv", read_labels(tmp_path / "in.csv"))
    assert [sample.box for sample in read_labels(tmp_path / "out.csv")] == boxes


def test_json_may_hold_a_box_as_a_list(tmp_path):
    entry = {"path": "a.png", "text": "1", "box": [[0, 0], [9, 0], [9, 3], [0, 3]]}
    (tmp_path / "in.jsonl").write_text(json.dumps(entry))
    assert read_labels(tmp_path / "in.jsonl")[0].box == (0, 0, 9, 0, 9, 3, 0, 3)


@pytest.mark.parametrize(
    "cell", ["1 2 3", "1 2 3 nan", "0 0 0 5", "9 9 -3 -3", "0 0 0 3 9 3 9 0", "0 0 9 0 0 3 9 3"]
)
def test_a_faulty_box_names_its_line(tmp_path, cell):
    (tmp_path / "in.csv").write_text(f"path,text,box\na.png,1,{cell}\n")
    with pytest.raises(UserError, match=r"in.csv:2: the box .* x y w h"):
        read_labels(tmp_path / "in.csv")


def test_a_column_of_carton_numbers_is_no_box(tmp_path):
    (tmp_path / "in.csv").write_text("path,text,box\na.png,1,B-12\n")
    assert read_labels(tmp_path / "in.csv")[0].box is None
