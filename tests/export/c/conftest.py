import os
import shutil
import subprocess
from pathlib import Path

import pytest

from fedocr.export.c import host
from fedocr.export.c.exporter import CExporter
from fedocr.runtime.modelfile import ModelFile

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


@pytest.fixture(scope="session")
def need():
    def need(*programs):
        for program in programs:
            if not shutil.which(program):
                (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {program}")

    return need


@pytest.fixture(scope="session")
def released():
    return Path(__file__).parents[2] / "released" / "files"


@pytest.fixture(scope="session")
def tiny(released):
    """A GeoTRNet of the release, which reads the three digits of its lines."""
    return ModelFile.load(released / "models" / "float.fedocr")


@pytest.fixture(scope="session")
def compiled(need, tmp_path_factory):
    """From a model to a function that reads images with its export, under the sanitizers."""

    def compiled(model, level="-O1"):
        need("cc")
        files = CExporter().export(model, "x").files.values()
        program = host.build(
            *files, "x", tmp_path_factory.mktemp("c"), [level, *STRICT, *SANITIZED]
        )
        return lambda images: host.read_with(program, images)

    return compiled


@pytest.fixture(scope="session")
def harness(need, tmp_path_factory):
    """Builds a program of a test's own, beside the exports of models that are given by stem."""

    def harness(main, models, linked=True):
        need("cc")
        folder = tmp_path_factory.mktemp("harness")
        for stem, model in models.items():
            for name, content in CExporter().export(model, stem).files.items():
                (folder / name).write_bytes(content)
        (folder / "main.c").write_text(main)
        sources = ["main.c", *(f"{stem}.c" for stem in models if linked)]
        subprocess.run(["cc", "-std=c99", *STRICT, *SANITIZED, *sources], cwd=folder, check=True)

        def run(given=b""):
            done = subprocess.run([folder / "a.out"], input=given, capture_output=True)
            assert done.returncode == 0, done.stderr.decode()
            return done.stdout

        return run

    return harness
