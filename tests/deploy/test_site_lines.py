"""What a long-running client says about its labels."""

from fedocr.data.options import LabelOptions
from fedocr.deploy.device.lines import SiteLines


def test_the_labels_are_announced_only_when_they_change(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("path,stand\na.png,007\n")
    lines = SiteLines(tmp_path, LabelOptions(text_column="stand"), 0.1, skip_bad=True)
    assert lines._read() == lines._read()
    assert capsys.readouterr().err.count("1 line, such as '007'") == 1
    (tmp_path / "a.csv").write_text("path,stand\na.png,007\nb.png,008\n")
    lines._read()
    assert "2 lines" in capsys.readouterr().err
