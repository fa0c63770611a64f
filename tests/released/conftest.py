import shutil

import pytest

pytest.register_assert_rewrite("released.common")

from released.common import FILES, ROOT, replace_in_text_files  # noqa: E402


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A copy of the golden files, with their paths filled in, as the working folder."""
    copy = shutil.copytree(FILES, tmp_path / "files").resolve()
    replace_in_text_files(copy, ROOT, str(copy))
    monkeypatch.chdir(copy)
    return copy
