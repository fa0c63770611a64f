import json
import subprocess
import sys

import pytest

from fedocr.core.extras import how_to_install

GIT = {"url": "https://example.org/fedocr.git", "vcs_info": {"vcs": "git", "commit_id": "1a2b"}}
WHEEL = {"url": "file:///in/fedocr-1-py3-none-any.whl", "archive_info": {}}
IN_FOLDER = "In fedocr's folder, run: pip install '.[train]'"


@pytest.mark.parametrize(
    ("origin", "advice"),
    [
        (GIT, "Run: pip install 'fedocr[train] @ git+https://example.org/fedocr.git@1a2b'"),
        (
            GIT | {"url": "file:///in"},
            "Run: pip install 'fedocr[train] @ git+file://localhost/in@1a2b'",
        ),
        (WHEEL, "Run: pip install 'fedocr[train] @ file:///in/fedocr-1-py3-none-any.whl'"),
        ({"url": "file:///in/clone", "dir_info": {}}, IN_FOLDER),
        (None, IN_FOLDER),
    ],
)
def test_an_extra_comes_from_where_fedocr_came(origin, advice, tmp_path, monkeypatch):
    (record := tmp_path / "fedocr-1.dist-info").mkdir()
    if origin:
        (record / "direct_url.json").write_text(json.dumps(origin))
    monkeypatch.syspath_prepend(tmp_path)
    assert how_to_install("train") == advice


def test_without_tensorflow_the_demo_stops_before_it_draws(tmp_path):
    code = "import sys; sys.modules['tensorflow'] = None; from fedocr.cli import main; main()"
    command = [sys.executable, "-c", code, "demo", "--out", tmp_path / "demo"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "[train]" in done.stderr
    assert not (tmp_path / "demo").exists()
