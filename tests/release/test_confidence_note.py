from dataclasses import replace

import pytest
from typer.testing import CliRunner

from fedocr.cli.compress import app
from fedocr.runtime.calibration import Calibration


@pytest.mark.parametrize(("share", "is_noted"), [(0.99, False), (0.8, True)])
def test_compress_tells_of_a_lower_confidence(share, is_noted, digit_lines, tmp_path, monkeypatch):
    def doubtful(model, *_):
        curve = Calibration((0, 1), (0, share))
        return replace(model, doubt=replace(model.doubt, calibration=curve))

    monkeypatch.setattr("fedocr.release.compress.compress", doubtful)
    flags = [f"--data={digit_lines / 'test.csv'}", f"--out={tmp_path / 'small.fedocr'}"]
    done = CliRunner().invoke(app, ["compress", "digits", *flags])
    assert done.exit_code == 0 and ("median confidence fell" in done.stderr) == is_noted
