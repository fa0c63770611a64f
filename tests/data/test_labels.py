"""Label tables as people save them, and the paths in them."""

import codecs
import contextlib
import csv
import io
import json
import os
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.text import clean_text
from fedocr.data.labels import read_labels, write_labels

texts = st.text(st.sampled_from(',;\t"\\ \r\n#0é') | st.characters(codec="utf-8")).map(clean_text)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("labels") / "labels.csv"


@pytest.fixture
def read(tmp_path):
    def run(content, *files, name="labels.txt", encoding=None):
        for file in (*files, name):
            (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file).touch()
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        samples = read_labels(tmp_path / name, encoding)
        return [(os.path.relpath(sample.path, tmp_path), sample.text) for sample in samples]

    return run


@pytest.mark.parametrize(
    "content",
    [
        "path,text\na.png,007\nb.png,1.50 é\n",
        "a.png,007\nb.png,1.50 é",
        "007,a.png\n1.50 é,b.png",
        "a.png\t007\r\n\r\nb.png\t1.50 é\r\n",
        "a.png 007\rb.png 1.50 é\r",
        'a.png, "007"\nb.png, "1.50 é"\n',
        '\ufeff"File Name","Label"\n"a.png","007"\n"b.png","1.50 é"\n',
        "sep=;\nMeters, May;\n;\nTEXT ;Notes;Image\n007;x;a.png\n  \n1.50 é;;b.png\n;;\n",
        "My labels\na.png;007\nb.png;1.50 é\n",
        "path, text,\na.png, 007 ,\npath, text,\nb.png, 1.50\xa0e\u0301\u200b,\n",
        "```csv\npath|text\na.png|0\u200d07\nb.png|1.50 é\n```\n",
        "path\ttext\na.png\t007\nb.png\t1.50 é\n".encode("utf-16"),
        "path,text\na.png,007\nb.png,1.50 é\n".encode("utf-16-be"),
        "path,text\na.png,007\nb.png,1.50 é\n".encode("cp1252"),
    ],
)
def test_every_way_of_saving_gives_the_same_labels(read, content):
    assert read(content) == [("a.png", "007"), ("b.png", "1.50 é")]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('filename,words\n1.jpg,"Hi"\n2.jpg,8,1\n3.jpg,"a\n', ['"Hi"', "8,1", '"a']),
        ('filename,words\n1.jpg,"Hi"\n2.jpg,x\n', ['"Hi"', "x"]),
        ('filename,words\n1.jpg,"8,1"\n2.jpg,"5"" nail"\n3.jpg,x\n', ["8,1", '5" nail', "x"]),
        ('"filename","words"\n"1.jpg","a"\n', ["a"]),
        ('1.jpg\t"Hi"\n2.jpg\ta,b\n', ['"Hi"', "a,b"]),
        ('1.jpg\t"open\n2.jpg\tshut"\n', ['"open', 'shut"']),
        ('1.png, "\\"SCAN\\""\n2.png, "1,000"\n3.png, "a\\\\b"\n', ['"SCAN"', "1,000", "a\\b"]),
        ("my 1.jpg a, b\n2.jpg , c\n3.jpg see 4.jpg\n", ["a, b", ", c", "see 4.jpg"]),
        ("1.jpg,1,000\n2.jpg,5\n", ["1,000", "5"]),
        ('path,text\n1.jpg," a "\n2.jpg,5" nail\n3.jpg,NA\n', [" a ", '5" nail', "NA"]),
        ("1.jpg\tمی\u200cروم\n", ["می\u200cروم"]),
    ],
)
def test_quotes_and_separators_within_labels(read, content, expected):
    assert [text for _, text in read(content)] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("path,text\n", "no labelled lines"),
        ("path,group\na.png,x\n", ":1: cannot tell"),
        ("a.png,12,50\nb.png,3,99\n", ":1: cannot tell"),
        ("path,text,Text\na.png,1,2\n", "two columns"),
        ("path,text\na.png,1\nb.png,1,50\n", ":3: this row has 3 cells"),
        ("path,text\na.png,1\nb.png\n", ":3: this row lacks"),
        ("path,text\n,1\n", ":2: the image's path is empty"),
        ('path,text\na.png,"1\nb.png,2\nc.png,3"\n', ":2: a quote is opened"),
        ('a.jpg\t[{"transcription": "x", "points": []}]\n', ":1: incomplete .* PPOCRLabel"),
        (b"PK\x03\x04", "workbook"),
        ("a.png,ééé\nb.png,".encode() + b"\xe9t", ":2: the file is UTF-8, but"),
        ("a.png,Лага Сука\n".encode("cp1251"), ":1: .*--encoding"),
        ("a.png,表示ギグエズ\n".encode("cp932"), "--encoding"),
        ("a.png,서울 부산\n".encode("cp949"), "--encoding"),
    ],
)
def test_faults_name_their_line_and_cause(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(text, "cp1252") for text in ("20°C", "Größe", "12,50\xa0€", "INFORMAÇÃO", "“it’s”", "Müller")]
    + [(text, "gbk") for text in ("中", "粤B12345", "京A·88", "冰鲜配送", "水表 读数", "贯毁呵多")],
)
def test_ordinary_code_pages_are_recognized_and_announced(read, capsys, text, encoding):
    assert read(f"a.png\t{text}\n".encode(encoding)) == [("a.png", clean_text(text))]
    assert encoding in capsys.readouterr().err


def test_existing_files_or_the_option_settle_an_encoding(read):
    content = "Лага.png,Да\n".encode("cp1251")
    assert read(content, encoding="cp1251") == read(content, "Лага.png") == [("Лага.png", "Да")]
    with pytest.raises(UserError, match="not a text encoding"):
        read(content, encoding="klingon")
    assert read(codecs.BOM_UTF8 + "a.png,é".encode(), encoding="gbk") == [("a.png", "é")]


@pytest.mark.parametrize(
    ("written", "actual"),
    [
        ("img\\a.png", "set/img/a.png"),
        ("set/img/a.png", "set/img/a.png"),
        ("../other/a.png", "other/a.png"),
        ("/home/someone/data/img/a.png", "set/img/a.png"),
        ("C:\\Users\\someone\\img\\a.png", "set/img/a.png"),
        ("a.png", "set/imgs/a.png"),
        ("IMG/A.PNG", "set/img/a.png"),
        ("caf\xe9/\xe9.png", "set/cafe\u0301/e\u0301.png"),
        ("e\u0301.png", "set/\xe9.png"),
    ],
)
def test_paths_are_resolved(read, written, actual):
    assert read(f"{written}\tx\n", actual, name="set/list.txt") == [(actual, "x")]


def test_a_missing_image_is_not_replaced_by_a_namesake(read):
    files = ("a/2.png", "1.png", "images/3.png", "4.png", "5.png")
    rows = read("a/1.png,x\n3.png,x\n4.png,x\n5.png,x\n", *files)
    assert [path for path, _ in rows] == ["a/1.png", "3.png", "4.png", "5.png"]


@settings(max_examples=100)
@given(st.lists(st.tuples(texts, st.none() | texts.filter(bool)), max_size=4))
def test_written_labels_come_back_exactly(scratch, rows):
    samples = [
        Sample(str(scratch.parent / f'{i}, "x".png'), text, group)
        for i, (text, group) in enumerate([("007", None), *rows])
    ]
    write_labels(scratch, iter(samples))
    expected = [(sample.path, sample.text, sample.group) for sample in samples]
    assert [(s.path, s.text, s.group) for s in read_labels(scratch)] == expected


@given(st.lists(texts.map(str.strip).filter(bool), min_size=1), st.sampled_from(",;\t"))
def test_the_csv_modules_files_are_read(scratch, labels, separator):
    stream = io.StringIO()
    rows = [(f"{i}.png", text) for i, text in enumerate(labels)]
    csv.writer(stream, delimiter=separator).writerows([("filename", "words"), *rows])
    scratch.write_bytes(stream.getvalue().encode())
    assert [sample.text for sample in read_labels(scratch)] == labels


pieces = [
    b"a.png",
    b"path",
    b"text",
    b'{"',
    b'":',
    b"\xff\xfe",
    *map(str.encode, ',;\t "\n\0[]}/#'),
]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(pieces) | st.binary(max_size=2), max_size=20).map(b"".join))
def test_any_bytes_give_labels_or_a_message(scratch, content):
    scratch.write_bytes(content)
    with contextlib.suppress(UserError):
        assert read_labels(scratch)


def test_a_long_list_of_missing_images_is_read_quickly(read):
    started = time.process_time()
    assert len(read("".join(f"/far/é/{i}.png\t{i}\n" for i in range(20_000)))) == 20_000
    assert time.process_time() - started < 5


def test_the_list_command(cli, tmp_path):
    (tmp_path / "labels.csv").write_text("path,text,writer\na.png,007,ann\n")
    row = json.loads(cli("data", "list", tmp_path).stdout)
    assert (Path(row["path"]).name, row["text"], row["group"]) == ("a.png", "007", "ann")
    assert "does not exist" in cli("data", "list", tmp_path / "no.csv", status=2).stderr
