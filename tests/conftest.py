import os
import subprocess
import sys
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import settings

import fedocr
from fedocr.core.sample import Sample
from fedocr.data.labels import write_labels
from fedocr.data.saving import png
from fedocr.data.synth.fonts import find_fonts
from fedocr.data.synth.render import Renderer, Style
from fedocr.data.synth.source import DIGITS
from fedocr.data.synth.texts import random_strings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
settings.load_profile("seeded")

# Never the user's own cache. A shared one would let tests of repeating a run compare a copy.
os.environ["FEDOCR_CACHE"] = "off"
if "FEDOCR_GRAPH_CACHE" not in os.environ:  # Graphs are shared, also among xdist's workers.
    _graphs = TemporaryDirectory(prefix="fedocr-graphs-")
    os.environ["FEDOCR_GRAPH_CACHE"] = _graphs.name

SLOW_FIXTURES = {"trained", "template", "cli"}
SLOW_PLACES = ("models/", "isolated/", "release/", "run/test_s")


def pytest_collection_modifyitems(items):
    for item in items:
        place = item.nodeid.removeprefix("tests/")
        if place.startswith(SLOW_PLACES) or SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def recorded_seed(request, monkeypatch):
    """A released device drew its lines by the server's seed. Given that, ours gives its replies."""
    if "released/test_wire.py" in request.node.nodeid:
        monkeypatch.setattr("fedocr.federation.client._with_own_seed", lambda settings: settings)


@pytest.fixture(scope="session")
def cli():
    """Run the real command, and check its exit status."""

    def run(*arguments, status=0, **options):
        done = subprocess.run(
            [sys.executable, "-m", "fedocr", *map(str, arguments)],
            capture_output=True,
            text=True,
            **options,
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def digit_lines(tmp_path_factory):
    """A folder with train.csv, in six groups, and test.csv, of generated four-digit lines."""
    folder, rng = tmp_path_factory.mktemp("digit_lines"), np.random.default_rng(0)
    renderer, texts = Renderer(find_fonts(DIGITS), 32), random_strings(DIGITS, 4, 4)
    for part, count in (("train", 300), ("test", 100)):
        samples = []
        for index in range(count):
            text, path = texts(rng), folder / f"{part}{index}.png"
            path.write_bytes(
                png(renderer.render(text, Style(fixed_pitch=1, noise=0.02), rng).image)
            )
            samples.append(Sample(str(path), text, f"shop{index % 6}"))
        write_labels(folder / f"{part}.csv", samples)
    return folder


@pytest.fixture(scope="session")
def trained(digit_lines, tmp_path_factory):
    """The folder of a small simulation that has learned to read `digit_lines`."""
    out = tmp_path_factory.mktemp("trained")
    fedocr.simulate(
        data=digit_lines / "train.csv",
        test=digit_lines / "test.csv",
        model="geotrnet",
        clients=3,
        split="dirichlet",
        warm_start_steps=600,
        rounds=8,
        local_steps=20,
        out=out,
    )
    return out


@pytest.fixture
def onward(trained, digit_lines):
    """Settings for a short run that starts from the trained model."""
    return {
        "data": digit_lines / "train.csv",
        "test": digit_lines / "test.csv",
        "init": trained / "model.fedocr",
        "clients": 4,
        "rounds": 3,
        "local_steps": 3,
    }
