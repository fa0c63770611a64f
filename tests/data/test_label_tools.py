"""The files of other OCR and labelling tools."""

import contextlib
import datetime
import json
import math
import pickle
import random
from pathlib import Path

import cv2
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedocr.core.errors import UserError
from fedocr.core.images import load_image
from fedocr.data.formats.reading_order import Glyph, spell
from fedocr.data.labels import read_labels, write_labels
from fedocr.data.options import FORMATS, LabelOptions

PNG = cv2.imencode(".png", np.full((50, 200), 90, np.uint8))[1].tobytes()
TOP, BOTTOM = (10, 5, 110, 5, 110, 20, 10, 20), (10, 25, 110, 25, 110, 45, 10, 45)
TWO_LINES = [("red fox", TOP), ("1,5", BOTTOM)]


def tree(root, files, images=""):
    for name, content in (dict.fromkeys(images.split(), PNG) | files).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return root


def read(source, part="train", **options):
    samples = read_labels(source, part=part, options=LabelOptions(**options))
    assert all(load_image(sample).shape == (50, 200) for sample in samples)
    return samples


def texts(source, **options):
    return [sample.text for sample in read(source, **options)]


@pytest.mark.parametrize(
    ("files", "images", "expected"),
    [
        ({"a.csv": "image_path,plate_text,region\n1.png,AB1,X\n"}, "1.png", ["AB1"]),
        ({"labels.csv": "image_id,text\n7,007\n"}, "img/7.png", ["007"]),
        ({"1.txt": "see 2.png now\n", "2.txt": "007"}, "1.png 2.png", ["see 2.png now", "007"]),
        ({"gt/1.txt": "2 figs", "gt/2.txt": "x"}, "img/1.png img/2.png", ["2 figs", "x"]),
        ({"gt.txt": "1.png,Latin,1,50\n2.png,Symbols,!\n"}, "1.png 2.png", ["1,50", "!"]),
        (
            {"gt.txt": '["1.png", "2.png"]\ta b\n3.png\tc\n'},
            "1.png 2.png 3.png",
            ["a b", "a b", "c"],
        ),
        ({"a.tsv": "1.png\ta <space> 1\n2.png\t0 7\n"}, "1.png 2.png", ["a 1", "07"]),
        ({"train.tsv": "1.png\t水 表\n"}, "1.png", ["水表"]),
        (
            {"train.txt": "x/a o <space> k\nx/b 4 2\n"},
            "i/x/a.png i/x/b.png i/y/a.png",
            ["o k", "42"],
        ),
        ({"text": "a some words\nb more\n"}, "a.png b.png", ["some words", "more"]),
        ({"l.txt": "./4/9/1_Oak_77.png 77\n"}, "4/9/1_Oak_77.png", ["Oak"]),
        ({"l.txt": "1.png 2 1 2\n", "chars.txt": "blank\nn\no\n"}, "1.png", ["ono"]),
        (
            {"ascii/lines.txt": "# x\nq01-002u-00 err 150 9 1 2 30 40 1961|was|New York\n"},
            "lines/q01/q01-002u/q01-002u-00.png",
            ["1961 was New York"],
        ),
        (
            {"words.txt": "q1-2-00-00 ok 9 1 2 3 4 CD 12 5\nq1-2-00-01 err 9 -1 -1 -1 -1 AT a\n"},
            "words/q1-2-00-00.png",
            ["12 5"],
        ),
    ],
)
def test_lists_and_pairs_need_no_flag(tmp_path, files, images, expected):
    assert texts(tree(tmp_path, files, images)) == expected


def test_a_lost_image_is_not_replaced_by_a_namesake(tmp_path):
    tree(tmp_path, {"a/1.txt": "x", "a/2.txt": "y", "b/1.txt": "z"}, "a/2.png b/1.png")
    assert read_labels(tmp_path)[0].path == str(tmp_path / "a/1.png")


def test_ccpd_names_hold_the_plate_and_its_corners(tmp_path):
    name = "02-90_90-10&5_110&20-110&20_10&20_10&5_110&5-19_1_3_5_24_25_26_33-90-9.png"
    [sample] = read(tree(tmp_path, {}, f"ccpd_green/{name}"))
    assert (sample.text, sample.box) == ("粤BDF0129", TOP)


def glyphs(places, size=(12, 20)):
    return [
        Glyph(text, x - size[0] / 2, y - size[1] / 2, x + size[0] / 2, y + size[1] / 2)
        for text, (x, y) in places.items()
    ]


@settings(max_examples=150, derandomize=True)
@given(st.lists(st.integers(2, 7), min_size=1, max_size=2), st.floats(-15, 15), st.randoms())
def test_tilted_rows_are_read_from_the_top(lengths, degrees, rng):
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    places = {}
    for row, length in enumerate(lengths):
        for column in range(length):
            x, y = 14 * (column - length / 2), 24 * row + rng.uniform(-1, 1)
            places[chr(97 + len(places))] = (x * cos - y * sin, x * sin + y * cos)
    boxes = glyphs(places)
    rng.shuffle(boxes)
    assert spell(boxes) == "".join(places)


@pytest.mark.parametrize(
    "boxes",
    [
        glyphs({"a": (2, 0), "b": (0, 22), "c": (1, 44)}),
        glyphs({"a": (0, 60), "b": (14, 45), "c": (28, 30), "d": (42, 15)}),
        glyphs({"a": (0, 0), "b": (14, 9), "c": (28, -2), "d": (42, 8)}),
        glyphs({"1": (0, 0)}) + glyphs({".": (8, 12)}, (3, 3)) + glyphs({"5": (16, 0)}),
        glyphs({"A": (0, 0)}) + glyphs({"-": (1, 14)}, (8, 2)) + glyphs({"B": (0, 28)}),
        glyphs({"a": (0, 0), "b": (14, 0), "1": (0, 24)})
        + glyphs({".": (7, 33)}, (3, 3))
        + glyphs({"2": (14, 24)}),
        glyphs({"春": (30, 0), "夏": (30, 21), "秋": (30, 42), "冬": (0, 0), "雪": (0, 21)}),
    ],
)
def test_columns_slopes_and_points(boxes):
    assert spell(random.Random(0).sample(boxes, len(boxes))) == "".join(box.text for box in boxes)


CHARACTERS = [("2", 60, 28), ("B", 60, 4), ("dot", 40, 28), ("A", 20, 4), ("1", 20, 28)]
NAMES = [name for name, _, _ in CHARACTERS]
YOLO = "".join(
    f"{i} {(x + 9) / 200} {(y + 9) / 50} 0.09 0.36\n" for i, (_, x, y) in enumerate(CHARACTERS)
)


def each(template):
    return "".join(template.format(n=n, x=x, y=y, r=x + 18, b=y + 18) for n, x, y in CHARACTERS)


VOC = each(
    "<object><name>{n}</name><bndbox><xmin>{x}</xmin><ymin>{y}</ymin>"
    "<xmax>{r}</xmax><ymax>{b}</ymax></bndbox></object>"
)
CVAT = each('<box label="{n}" xtl="{x}" ytl="{y}" xbr="{r}" ybr="{b}"/>')
COCO = {
    "images": [{"id": 1, "file_name": "a.png"}, {"id": 2, "file_name": "unlabelled.png"}],
    "categories": [{"id": i, "name": name} for i, name in enumerate([*NAMES, "plate"])],
    "annotations": [
        {"image_id": 1, "category_id": i, "bbox": [x, y, 18, 18]}
        for i, (_, x, y) in enumerate(CHARACTERS)
    ],
}
CHARACTER_FILES = [
    {"labels/a.txt": YOLO, "data.yaml": f"names: {dict(enumerate(NAMES))}"},
    {"images/a.txt": YOLO, "images/classes.txt": "\n".join(NAMES)},
    {"Annotations/a.xml": f"<annotation><filename>old.png</filename>{VOC}</annotation>"},
    {"annotations.xml": f'<annotations><image name="a.png">{CVAT}</image></annotations>'},
    {"_a.csv": "filename,class,xmin,ymin,xmax,ymax\n" + each("a.png,{n},{x},{y},{r},{b}\n")},
    {"_annotations.csv": each("a.png,{x},{y},{r},{b},{n}\n")},
    {"_annotations.coco.json": COCO},
]


@pytest.mark.parametrize("files", CHARACTER_FILES)
def test_character_boxes_spell_two_rows(tmp_path, files):
    [sample] = read(tree(tmp_path, files, "images/a.png"))
    assert (sample.text, sample.box) == ("AB1.2", None)


def test_a_box_around_characters_is_the_lines_box(tmp_path):
    plate = {"image_id": 1, "category_id": 5, "bbox": [10, 0, 90, 48]}
    coco = COCO | {"annotations": [plate, *COCO["annotations"]]}
    [sample] = read(tree(tmp_path, {"a.json": coco}, "a.png"))
    assert (sample.text, sample.box) == ("AB1.2", (10, 0, 100, 0, 100, 48, 10, 48))


def test_classes_that_are_no_characters_need_their_text(tmp_path):
    tree(tmp_path, {"set/a.txt": YOLO}, "set/a.png")
    with pytest.raises(UserError, match="YOLO.*--classes"):
        read(tmp_path / "set")
    tree(tmp_path, {"set/data.yaml": "names: [2, B, roll, A, 1]", "map": "roll=~\n"})
    with pytest.raises(UserError, match="'roll' is not one character.*--classes"):
        read(tmp_path / "set")
    assert texts(tmp_path / "set", classes=tmp_path / "map") == ["AB1~2"]
    tree(tmp_path, {"set/data.yaml": "names: [plate, plate, car, car, car]"})
    with pytest.raises(UserError, match="YOLO boxes with no text"):
        read(tmp_path / "set")


@pytest.mark.parametrize("layout", ["{kind}/{part}", "{part}/{kind}", "{part}_{kind}"])
def test_parts_of_a_tree_are_never_mixed(tmp_path, layout):
    for part, number in (("train", 0), ("val", 1)):
        labels, images = (layout.format(kind=kind, part=part) for kind in ("labels", "images"))
        tree(tmp_path, {f"{labels}/1.txt": f"{number} .5 .5 .1 .1"}, f"{images}/1.png")
    tree(tmp_path, {"data.yaml": "names: [a, b]"})
    for source in (tmp_path, tmp_path / "data.yaml"):
        [train], [test] = read(source), read(source, "test")
        assert (train.text, test.text) == ("a", "b")
        assert "train" in train.path[len(str(tmp_path)) :] and "val" in test.path


REGIONS = [
    {"x": 5, "y": 10, "width": 50, "height": 30, "rotation": 0},
    {"x": 5, "y": 50, "width": 50, "height": 40, "rotation": 0},
]
RESULTS = [
    {"id": text, "type": kind, "from_name": kind, "value": region | value}
    for region, (text, _) in zip(REGIONS, TWO_LINES, strict=True)
    for kind, value in (("labels", {"labels": ["Text"]}), ("textarea", {"text": [text]}))
]
UPLOAD = "/data/upload/3/0a1b2c3d-p.png"
FLAT = {"ocr": UPLOAD, "annotator": 1, "annotation_id": 1, "bbox": REGIONS}
LINE_FILES = [
    {"ls.json": [{"data": {"ocr": UPLOAD}, "annotations": [{"result": RESULTS}]}]},
    {"min.json": [FLAT | {"transcription": ["red fox", "1,5"]}]},
    {
        "Label.txt": "set/p.png\t"
        + json.dumps(
            [{"transcription": t, "points": np.reshape(b, (4, 2)).tolist()} for t, b in TWO_LINES]
        )
    },
    {
        "gt/gt_p.txt": "\ufeff10,5,110,5,110,20,10,20,Latin,red fox\r\n"
        "1,1,9,1,9,9,1,9,None,###\r\n10,25,110,25,110,45,10,45,Latin,1,5\r\n"
    },
    {"gt_p.txt": '10, 5, 110, 20, "red fox"\n10, 25, 110, 45, "1,5"\n'},
    {"b.csv": 'file,text,x,y,w,h\np.png,red fox,10,5,100,15\np.png,"1,5",10,25,100,20\n'},
    {
        "page/p.xml": '<pc:PcGts xmlns:pc="urn:p"><pc:Page imageFilename="p.png"><pc:TextLine>'
        '<pc:Coords points="10,20 60,20 110,20 110,5 10,5"/>'
        "<pc:Word><pc:TextEquiv><pc:Unicode>red</pc:Unicode></pc:TextEquiv></pc:Word>"
        "<pc:TextEquiv><pc:Unicode>red fox</pc:Unicode></pc:TextEquiv></pc:TextLine>"
        '<pc:TextLine><pc:Coords points="10,45 110,45 110,25 10,25"/>'
        "<pc:TextEquiv><pc:Unicode>1,5</pc:Unicode></pc:TextEquiv></pc:TextLine>"
        "</pc:Page></pc:PcGts>"
    },
    {
        "p.xml": '<alto><Layout><Page WIDTH="400"><TextLine HPOS="20" VPOS="10" WIDTH="200" '
        'HEIGHT="30"><String CONTENT="red"/><SP/><String CONTENT="fox"/></TextLine>'
        '<TextLine HPOS="20" VPOS="50" WIDTH="200" HEIGHT="40"><String CONTENT="1,5"/></TextLine>'
        "</Page></Layout></alto>"
    },
    {
        "cvat.xml": '<annotations><image name="p.png"><box label="t" xtl="10" ytl="5" xbr="110" '
        'ybr="20"><attribute name="text">red fox</attribute></box><polygon label="t" '
        'points="110,25;110,45;10,45;10,25"><attribute name="text">1,5</attribute></polygon>'
        "</image></annotations>"
    },
    {
        "p.json": {
            "shapes": [{"label": t, "points": [b[:2], b[4:6]]} for t, b in TWO_LINES],
            "imagePath": "p.png",
        }
    },
]


@pytest.mark.parametrize("files", LINE_FILES)
def test_line_boxes_give_each_line_with_its_box(tmp_path, files):
    tree(tmp_path, files, "p.png")
    for source in (tmp_path, tmp_path / next(iter(files))):
        assert [(sample.text, sample.box) for sample in read(source)] == TWO_LINES


def test_of_several_text_files_for_an_image_the_boxes_count(tmp_path):
    files = {"box/p.txt": "10,5,110,5,110,20,10,20,007", "entities/p.txt": '{\n"total": "7"\n}'}
    assert texts(tree(tmp_path, files, "img/p.png")) == ["007"]


def test_label_studio_turns_a_box_about_its_corner(tmp_path):
    region = {"x": 50, "y": 0, "width": 20, "height": 20, "rotation": 90}
    tree(tmp_path, {"a.json": [FLAT | {"bbox": [region], "transcription": "007"}]}, "p.png")
    assert read(tmp_path)[0].box == (100, 0, 100, 40, 90, 40, 90, 0)
    tree(tmp_path, {"a.json": [FLAT | {"bbox": [region], "transcription": ["0", "7"]}]})
    with pytest.raises(UserError, match="Label Studio export has 2 texts"):
        read(tmp_path)


def test_crops_do_not_get_the_boxes_that_they_were_cut_from(tmp_path):
    tree(tmp_path, {"a.csv": "path,text,xmin,ymin,xmax,ymax\np.png,7,500,10,700,60\n"}, "p.png")
    assert read(tmp_path)[0].box is None


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.sampled_from(CHARACTER_FILES + LINE_FILES),
    st.none() | st.sampled_from(list(FORMATS)),
    st.data(),
)
def test_any_damage_or_format_gives_labels_or_a_message(tmp_path_factory, files, format, data):
    root = tree(tmp_path_factory.mktemp("any"), files, "a.png p.png")
    file = root / next(iter(files))
    content = file.read_bytes()
    start = data.draw(st.integers(0, len(content)))
    patch = data.draw(st.sampled_from([b"", b"0", b"-", b"nan", b"null", b",", b"\n", b'"']))
    file.write_bytes(content[:start] + patch + content[start + data.draw(st.integers(0, 9)) :])
    for source in (root, file):
        with contextlib.suppress(UserError):
            assert read_labels(source, options=LabelOptions(label_format=format))


def test_xml_entities_are_never_expanded(tmp_path):
    entity = f'<!DOCTYPE alto [<!ENTITY e SYSTEM "{tmp_path}/other">]><alto>&e;</alto>'
    with pytest.raises(UserError, match="entities"):
        read(tree(tmp_path, {"p.xml": entity}, "p.png"))


def test_a_workbook_gives_what_its_cells_show(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("labels")
    sheet.append(["Image", "Taken", "Text"])
    cells = [
        ("007", "@"),
        (7, "000"),
        ('="007"', "General"),
        (1.5, "0.00"),
        (123456789012, "General"),
    ]
    for number, (value, style) in enumerate(cells):
        sheet.append([f"{number}.png", datetime.date(2024, 1, 2), value])
        sheet.cell(number + 2, 3).number_format = style
    book.save(tree(tmp_path, {}, "0.png 1.png 2.png 3.png 4.png") / "a.xlsx")
    assert texts(tmp_path) == ["007", "007", "007", "1.50", "123456789012"]
    with pytest.raises(UserError, match="a.xlsx:2: this cell is a date"):
        read(tmp_path, text_column="taken")


def test_parquet_shards_class_names_and_written_subsets(tmp_path):
    features = {"info": {"features": {"label": {"names": ["a", "b", "c"]}}}}
    (tmp_path / "data").mkdir()
    for name, labels in (("train-00000", [2, 0]), ("train-00001", [1]), ("test-00000", [0])):
        images = [{"bytes": PNG, "path": None}] * len(labels)
        table = pa.table({"image": images, "label": labels})
        table = table.replace_schema_metadata({"huggingface": json.dumps(features)})
        pq.write_table(table, tmp_path / f"data/{name}-of-00002.parquet", row_group_size=1)
    assert (texts(tmp_path), texts(tmp_path, part="test")) == (["c", "a", "b"], ["a"])
    write_labels(tmp_path / "split/one.csv", read(tmp_path)[1:2])
    [again] = pickle.loads(pickle.dumps(read(tmp_path / "split/one.csv")))
    assert (Path(again.path).name[-10:], load_image(again).shape) == (".parquet#1", (50, 200))


@pytest.mark.parametrize(
    ("name", "content", "known_as"),
    [
        ("p.hocr", "<html><span class='ocr_line'>x</span></html>", "hOCR"),
        ("p.box", "a 1 2 3 4 0\nb 5 2 8 4 0\n", "Tesseract box"),
        ("w.xml", "<tagset><image/></tagset>", "SVT"),
        (
            "via.json",
            {"p.png9": {"filename": "p.png", "regions": [{"shape_attributes": 1}]}},
            "VIA",
        ),
        ("labels.json", {"p.png": {"polygons": []}}, "docTR's detection"),
        ("boxes.txt", "p.png 1,2,30,40,0 5,2,30,40,1\n", "keras-yolo3"),
        ("digitStruct.mat", b"MATLAB 7.3\0\0", "MATLAB"),
        ("a.xls", b"\xd0\xcf\x11\xe0\0", "old or encrypted Excel"),
    ],
)
def test_other_shapes_are_refused_by_name(tmp_path, name, content, known_as):
    tree(tmp_path, {name: content}, "7/p.png")
    for source in (tmp_path, tmp_path / name):
        with pytest.raises(UserError, match=known_as):
            read(source)
