"""No guessed labels: what stops a command, what settles it, and what must never stop it."""

import csv
import itertools
import json

import openpyxl
import pytest
from PIL import Image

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


@pytest.mark.parametrize(
    "names",
    [
        "cat/writer1/1.png dog/writer2/1.png",
        "0/w1/1.png 1/w2/1.png",
        "abc123/1.png abc456/1.png",
        "ab12cde/k7m2w.png xy34fgh/b6ye3.png",
        "Lot-4471/1.png Lot-9023/1.png",
        "STOP/IMG_0001.png EXIT/IMG_0002.png",
        "oak/a01-000u-00-00.png elm/g06-011b-02-03.png",
        f"oak/x_jpg.rf.{'a1' * 16}.jpg elm/y_jpg.rf.{'b2' * 16}.jpg",
        "oak/k7m2w.png elm/b6ye3.png ash/x4nn8.png fir/p2dd3.png yew/c8fg4.png",
        "oak/1001.png oak/1002.png elm/1003.png elm/1004.png model.h5 history.csv 1001.zip",
    ],
)
def test_label_folders_as_tools_leave_them(tmp_path, names):
    expected = [name.split("/")[0] for name in names.split() if "/" in name]
    assert texts(touch(tmp_path, names)) == sorted(expected)


@pytest.mark.parametrize(
    "names",
    [
        "hall/00417.png hall/28731.png shed/99120.png shed/55012.png",
        "000/elm_1.png 000/oak_2.png 001/ash_3.png",
        "100APPLE/IMG_0001.png 101APPLE/IMG_0002.png",
        "v1/1.png v2/1.png",
        "gate101/1.png gate102/1.png",
        "front/1.png back/1.png",
    ],
)
def test_places_and_shards_are_no_labels(tmp_path, names):
    with pytest.raises(UserError, match="--format folders"):
        texts(touch(tmp_path, names))


def test_the_widths_of_crops_tell_whether_folders_or_files_name_them(tmp_path):
    words, others = ["to", "elm", "river", "lantern"], ["k7m2w", "b6ye3"]
    for word, other in itertools.product(words, others):
        for name in (f"a/{word}/{other}{word[0]}.png", f"b/{other}/{word}.png"):
            Image.new("L", (20 * len(word), 30)).save(touch(tmp_path, name) / name)
    assert set(texts(tmp_path / "a")) == set(words)
    with pytest.raises(UserError, match="names of the images say more"):
        texts(tmp_path / "b")


def test_a_file_that_only_numbers_the_folders_is_no_annotation(tmp_path):
    (touch(tmp_path, "A/x.png B/x.png") / "class_indices.json").write_text('{"A": 0, "B": 1}')
    assert texts(tmp_path) == ["A", "B"]
    (tmp_path / "class_indices.json").write_text('{"A": "ka", "B": "kha"}')
    with pytest.raises(UserError, match="class_indices.json may hold them"):
        texts(tmp_path)


@pytest.mark.parametrize(
    "labels",
    [
        ["Milk 0.99", "Gum 0.50"],
        ["Room 1", "Gate 0", "Level 1"],
        ["DOE,JOHN", "ROE,JANE"],
        ["1 5 2024", "12 11 2023"],
        ["J K", "A B", "C D"],
    ],
)
def test_ordinary_labels_under_a_header(tmp_path, labels):
    assert texts(listing(tmp_path, labels, ";", "image;label\n")) == labels


@pytest.mark.parametrize(
    "labels",
    [
        ["abc 3", "de 2", "wxyz 4"],
        ["abc train", "de test"],
        ["1.23457e+11", "7", "8"],
        ["#NOM?", "7"],
        ["#¡VALOR!", "7"],
    ],
)
def test_further_cells_and_damage_in_other_spellings_stop(tmp_path, labels):
    with pytest.raises(UserError, match="further column|spreadsheet"):
        texts(listing(tmp_path, labels))


def test_a_list_of_the_labels_own_characters_decodes_nothing(tmp_path):
    (tmp_path / "charset.txt").write_text("\n".join(["blank", *"0123456789,"]))
    assert texts(listing(tmp_path, ["1,5", "7"])) == ["1,5", "7"]
    (tmp_path / "classes.txt").write_text("zero\none\n")
    assert texts(listing(tmp_path, ["1", "0"])) == ["1", "0"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("chars.txt", "A\nB\n"),
        ("classes.txt", "0 A\n1 B\n"),
        ("syms.txt", "A 0\nB 1\n"),
        ("label_map.json", '{"0": "A", "1": "B"}'),
        ("class_indices.json", '{"B": 1, "A": 0}'),
    ],
)
def test_class_numbers_stop_and_the_advised_list_decodes_them(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    with pytest.raises(UserError, match=f"--classes .*{name}"):
        texts(listing(tmp_path, ["1", "0"]))
    assert texts(tmp_path / "gt.txt", classes=tmp_path / name) == ["B", "A"]


def test_tokens_and_indices_are_seen_in_a_file_for_each_image(tmp_path):
    def pairs(*labels):
        for number, label in enumerate(labels):
            (touch(tmp_path, f"{number}.png") / f"{number}.txt").write_text(label)
        return tmp_path

    assert texts(pairs("a b <space> c", "d e")) == ["ab c", "de"]
    with pytest.raises(UserError, match="--format cnocr"):
        texts(pairs("a b c", "d e"))
    assert texts(tmp_path, label_format="cnocr") == ["abc", "de"]
    with pytest.raises(UserError, match="indices"):
        texts(pairs("12 7 305", "4 41 9"))


def test_the_one_class_of_a_detector_is_no_text(tmp_path):
    (touch(tmp_path, "a.png b.png") / "data.yaml").write_text("names: ['0']\n")
    (tmp_path / "a.txt").write_text("0 0.5 0.5 0.4 0.2\n")
    (tmp_path / "b.txt").write_text("0 0.2 0.5 0.2 0.2\n0 0.7 0.5 0.2 0.2\n")
    for name in ("a.png", "b.png"):
        Image.new("L", (60, 40)).save(tmp_path / name)
    with pytest.raises(UserError, match="every box has the class '0'"):
        texts(tmp_path)


@pytest.mark.parametrize("labels", [["1 2 3", "4 5 6"], ["12 7 305", "4 41 9"], ["OK", "OK"]])
def test_a_clients_share_of_settled_labels_needs_no_flag(tmp_path, labels):
    samples = [Sample(str(tmp_path / f"{n}.png"), text) for n, text in enumerate(labels)]
    write_labels(tmp_path / "client-01.csv", samples)
    assert texts(tmp_path / "client-01.csv") == labels


def test_a_writer_in_the_name_is_not_mjsynths_word(tmp_path):
    (tmp_path / "gt.txt").write_text("1_anna_7.png 7\n2_bob_7.png 7\n3_anna_2.png 2\n")
    assert texts(tmp_path) == ["7", "7", "2"]


def test_class_numbers_beside_their_names_stop_unless_those_spell_them(tmp_path):
    with pytest.raises(UserError, match="or in class_name"):
        texts(listing(tmp_path, ["0,oak", "1,elm"], ",", "image,label,class_name\n"))
    listing(tmp_path, ["0,zero", "1,one"], ",", "image,label,class_name\n")
    assert texts(tmp_path) == ["0", "1"]


def test_a_field_about_the_text_is_not_the_text(tmp_path):
    studio = listing(
        tmp_path, ["1,1,Good,007"], ",", "image,annotation_id,annotator,label,answer\n"
    )
    assert texts(studio) == ["007"]
    (tmp_path / "a.xml").write_text(
        '<annotations><image name="a.png"><box label="plate" xtl="1" ytl="1" xbr="9" ybr="5">'
        '<attribute name="text_color">red</attribute><attribute name="ocr">AB12</attribute>'
        "</box></image></annotations>"
    )
    assert texts(tmp_path / "a.xml") == ["AB12"]


def test_a_workbook_is_not_called_an_archive_and_padding_hides_no_digits(tmp_path):
    book = openpyxl.Workbook()
    for row in (["nr", "stand"], [1, 7]):
        book.active.append(row)
    book.active["B2"].number_format = "000_ "
    book.save(touch(tmp_path, "1.png") / "a.xlsx")
    with pytest.raises(UserError, match="a.xlsx may hold them"):
        texts(tmp_path)
    assert texts(tmp_path, path_column="nr", text_column="stand") == ["007"]
