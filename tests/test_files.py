import pytest

from fedocr.core.files import atomic_writer, write_atomic
from fedocr.core.terminal import printable


def test_a_failed_write_keeps_the_old_file_and_leaves_no_litter(tmp_path):
    write_atomic(tmp_path / "a", "old")
    with pytest.raises(RuntimeError), atomic_writer(tmp_path / "a") as stream:
        stream.write(b"new")
        raise RuntimeError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_terminal_escapes_are_spelled_out():
    assert printable("a\x1b[2J\u202eé水") == "a\\x1b[2J\\u202eé水"
