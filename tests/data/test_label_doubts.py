"""No guessed labels: what stops a command, what settles it, and what must never stop it."""

import csv
import json

import pytest

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels, read_second_set, write_labels
from fedocr.data.options import LabelOptions, TwoSetOptions


def touch(root, names):
    for name in names.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def texts(source, **options):
    return [sample.text for sample in read_labels(source, options=LabelOptions(**options))]


def listing(root, labels, separator="\t", header=""):
    rows = "".join(f"{number}.png{separator}{text}\n" for number, text in enumerate(labels))
    (root / "gt.txt").write_text(header + rows)
    return root / "gt.txt"


@pytest.mark.parametrize(
    "names",
    [
        "7/a.png",
        "A/x8Hk2.png B/q0Lm9.png B/zzT41.png",
        "007/1.png 1.50/1.png",
        "cat/1.png dog/1.png data/1.png word/1.png sun/1.png",
        "AB12CD/1.png AB13CD/1.png",
        "hello/hello_1.png world/world_1.png README.md notes.txt",
        "0/batch1/a.png 1/batch1/a.png",
        "12.05.2024/1.png 13.05.2024/1.png",
        "stop/first.png exit/second.png meta.json",
        "Boston/1.png New_York/1.png Old_Town/1.png",
        "北京/1.png 上海/1.png",
    ],
)
def test_true_label_folders_need_no_flag(tmp_path, names):
    expected = [name.split("/")[0] for name in names.split() if "/" in name]
    assert texts(touch(tmp_path, names)) == sorted(expected)


@pytest.mark.parametrize(
    "names",
    [
        "samples/1.png",
        "kitchen/1.png kitchen/2.png",
        "JPEGImages/1.png SegmentationClass/1.png",
        "lot1/1.png lot2/1.png lot3/1.png",
        "Sample001/1.png Sample002/1.png",
        "a01/a01-000/1.png a02/a02-000/1.png",
        "1/2/1_oak_7.png 2/1/1_elm_3.png",
        "blue/k7m2w.png blue/b6ye3.png pink/x4nn8.png",
        "2024-01-02/IMG_0001.png 2024-01-03/IMG_0002.png",
        "7/a.png 8/b.png truth.pkl",
        "7/a.png 8/b.png 7/a.json",
    ],
)
def test_other_folders_are_labels_only_with_the_flag(tmp_path, names):
    with pytest.raises(UserError, match="--format folders"):
        texts(touch(tmp_path, names))
    assert texts(tmp_path, label_format="folders")[0] == min(names.split()).split("/")[0]


def test_the_writers_of_signatures_may_be_numbered(tmp_path):
    samples = read_labels(touch(tmp_path, "writer1/a.png writer2/a.png"), people=True)
    assert [sample.text for sample in samples] == ["writer1", "writer2"]


def test_the_offered_pattern_reads_the_names(tmp_path):
    touch(tmp_path, "out/elm_1.png out/oak-tree_0.png")
    with pytest.raises(UserError, match="look like labels") as error:
        texts(tmp_path)
    assert texts(tmp_path, name_pattern=str(error.value).split("'")[1]) == ["elm", "oak-tree"]
    with pytest.raises(UserError, match="elm_1.png: --name-pattern .* does not fit"):
        texts(tmp_path, name_pattern="(.+)-")


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (["plate"] * 3, "like a class"),
        (["0"] * 9, "all 9 labels"),
        (["12 7 305", "4 41 9 1200"], "indices"),
        (["a b c", "0 7"], "space after every character"),
        (['["20", "48"]', "7"], "JSON"),
        (["ab,eu", "cd,eu"], "further column"),
        (["ab 0.981", "cd 0.75"], "further column"),
        (["12,cam1", "34,cam2"], "further column"),
        (["3,1,22", "2,11,7,9"], "indices"),
        (["12;", "34;"], "trailing separator"),
        (["1.23457E+11", "7", "8"], "rounded"),
        (["#NAME?", "7", "8"], "error message"),
    ],
)
def test_labels_like_something_else_stop_until_they_are_trusted(tmp_path, labels, cause):
    with pytest.raises(UserError, match=f"(?s)gt.txt:1: .*{cause}.*--trust-labels"):
        texts(listing(tmp_path, labels))
    assert texts(tmp_path, trust_labels=True) == labels


@pytest.mark.parametrize(
    "labels",
    [
        ["00417"] * 9,
        ["1 234 567", "12 345 678", "900"],
        ["4111 1111 1111 1111", "5500 1234 5678 9010"],
        ["[06]", "[1]", "'99", "#1", "A B", "N/A"],
        ["1,50", "2,50", "3,50"],
        ["1 234,50", "12 345 678,00"],
        ["Total 0.50", "Tax 12.00"],
        ["1.5E+03", "2.0E+01"],
        ["one,", "two", "three,"],
    ],
)
def test_ordinary_labels_do_not(tmp_path, labels):
    assert texts(listing(tmp_path, labels)) == labels


def test_flags_decode_tokens_and_indices(tmp_path):
    assert texts(listing(tmp_path, ["a b c", "0 7"]), label_format="cnocr") == ["abc", "07"]
    (tmp_path / "dict.txt").write_text("x\ny\nz\n")
    with pytest.raises(UserError, match="indices into dict.txt.*--classes"):
        texts(listing(tmp_path, ["2 0", "1"]))
    assert texts(tmp_path, classes=tmp_path / "dict.txt") == ["zx", "y"]


def test_several_rows_for_each_image_stop_and_one_slip_warns(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("path,text\na.png,4\na.png,0\nb.png,9\nb.png,2\n")
    with pytest.raises(UserError, match="a.csv:3: 2 of 2 images have several rows"):
        texts(tmp_path)
    (tmp_path / "a.csv").write_text("path,text\na.png,4\na.png,0\nb.png,9\nc.png,2\n")
    assert len(texts(tmp_path)) == 4 and "1 of 3 images" in capsys.readouterr().err


def test_columns_by_name_or_number(tmp_path):
    listing(tmp_path, ["train,1,50", "train,7"], ",")
    assert texts(tmp_path, text_column=3) == ["1,50", "7"]
    with pytest.raises(UserError, match="--text-column"):
        texts(listing(tmp_path, ["x,ab", "x,cd"], ","))
    listing(tmp_path, ["ann;007", "bo;008"], ";", "Bild;Wer;Stand\n")
    options = LabelOptions(path_column="bild", text_column="Stand", group_column="2")
    assert [(s.text, s.group) for s in read_labels(tmp_path, options=options)][1] == ("008", "bo")
    with pytest.raises(UserError, match="--text-column x is not there. Choose from Bild, Wer"):
        texts(tmp_path, text_column="x")


def test_a_third_column_is_a_group_and_a_label_column_may_be_a_class(tmp_path):
    assert texts(listing(tmp_path, ["7,ann", "7,bo", "1,cy"], ",")) == ["7", "7", "1"]
    listing(tmp_path, ["gas,001", "gas,002"], ",", "image,label,meter_value\n")
    with pytest.raises(UserError, match="or in meter_value .* --text-column"):
        texts(tmp_path)


def test_a_spreadsheets_habits_are_undone(tmp_path):
    labels = ['="007"', '"=""007"""', "'007", '"007\n"']
    assert texts(listing(tmp_path, labels, ",", "image,label\n")) == ["007"] * 4
    assert texts(listing(tmp_path, ["1,5,", "7,"], ",", "filename,words\n")) == ["1,5", "7"]
    for labels in (['"1,5",', "7,"], ["1,5", "7,"]):
        assert texts(listing(tmp_path, labels, ",", "filename,words\n")) == ["1,5", "7"]


def test_written_cells_are_no_formulas_and_come_back(tmp_path):
    cells = ["=1+1", "+1", "-QF7", "@SUM(A1)", " =1", '="007"', "'=1", "'007", "7\n"]
    samples = [Sample(str(tmp_path / f"={i}.png"), cell, cell) for i, cell in enumerate(cells)]
    write_labels(tmp_path / "a.csv", samples)
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as stream:
        assert not [c for row in csv.reader(stream) for c in row if c.strip()[0] in "=+-@"]
    again = read_labels(tmp_path / "a.csv")
    assert [(s.path, s.text, s.group) for s in again] == [
        (s.path, s.text, s.group) for s in samples
    ]


def test_unguarded_cells_of_earlier_versions_read_as_before(tmp_path):
    listing(tmp_path, ["=1+1", "'=1+1", "'007", '"=""7"""'], ",", "path,text\n")
    assert texts(tmp_path) == ["=1+1", "'=1+1", "'007", '="7"']


@pytest.mark.parametrize(
    "flags",
    [{"text_column": "plate"}, {"label_format": "folders"}, {"label_format": "yolo"}]
    + [
        {"label_format": "names", "name_pattern": "(.+)"},
        {"text_column": 1, "test_format": "auto"},
    ],
)
def test_flags_for_the_first_set_spare_a_second_in_another_format(tmp_path, flags):
    (touch(tmp_path, "x/a.png") / "test.csv").write_text("path,text\nx/a.png,007\n")
    for source in (tmp_path, tmp_path / "test.csv"):
        assert read_second_set(source, TwoSetOptions(**flags))[0].text == "007"


def test_commands_take_the_flags_and_say_what_they_read(cli, tmp_path):
    touch(tmp_path, "samples/k7m2w.png samples/b6ye3.png")
    result = cli("data", "list", tmp_path, "--format", "names")
    assert json.loads(result.stdout.splitlines()[0])["text"] == "b6ye3"
    assert "read as names (labels in file names): 2 lines, such as 'b6ye3'" in result.stderr
    assert "the formats are" in cli("data", "list", tmp_path, "--format", "x", status=2).stderr
