import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedocr import UserError
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels
from fedocr.run.recipe import Recipe
from fedocr.simulation.splits import Camera, character_counts, label_skew, split_samples


@given(
    st.lists(st.text("01ab ", max_size=5), min_size=1, max_size=60).filter(any),
    st.sampled_from(["iid", "dirichlet", "shards", "quantity", "feature", "group"]),
    st.floats(0.001, 100),
    st.data(),
)
def test_each_line_goes_to_one_client_and_each_client_gets_one(texts, kind, alpha, data):
    samples = [Sample("", text, f"g{index // 2}") for index, text in enumerate(texts)]
    clients = data.draw(st.integers(1, (len(texts) + 1) // 2 if kind == "group" else len(texts)))
    recipe = Recipe(split=kind, clients=clients, alpha=alpha)
    parts = split_samples(samples, recipe).parts
    assert len(parts) == clients and all(map(len, parts))
    assert sorted(np.concatenate(parts)) == list(range(len(texts)))
    assert all(map(np.array_equal, parts, split_samples(samples, recipe).parts))
    if kind == "group":
        assert sum(len({samples[i].group for i in part}) for part in parts) == (len(texts) + 1) // 2


def test_dirichlet_skews_the_characters_of_long_lines():
    numbers = np.random.default_rng(0).integers(0, 10**5, 3000)
    samples = [Sample("", f"{number:05}") for number in numbers]

    def skew(**settings):
        split = split_samples(samples, Recipe(clients=10, **settings))
        return label_skew(character_counts(samples, split, 10)[1])

    even, mild = skew(split="iid"), skew(split="dirichlet", alpha=5)
    assert even < mild < skew(split="dirichlet", alpha=0.3) > 5 * even


def test_each_camera_has_its_own_steady_look():
    line = np.random.default_rng(0).integers(0, 256, (32, 64), np.uint8)
    assert np.array_equal(Camera(0, 1)(line, 5), Camera(0, 1)(line, 5))
    assert np.abs(Camera(0, 1)(line, 5).astype(int) - Camera(0, 2)(line, 5)).mean() > 5


def test_the_group_split_names_a_line_without_a_group():
    with pytest.raises(UserError, match="a.csv:2"):
        split_samples([Sample("x", "1", None, "a.csv:2")], Recipe(split="group"))


def test_the_command_writes_a_csv_for_each_client(cli, digit_lines, tmp_path):
    source = digit_lines / "train.csv"
    done = cli("data", "split", source, "--clients", 4, "--alpha", 0.2, "--out", tmp_path, "--json")
    shown = json.loads(done.stdout)
    written = [s.path for file in tmp_path.glob("*.csv") for s in read_labels(file)]
    assert sorted(written) == sorted(sample.path for sample in read_labels(source))
    assert shown["skew"] > shown["iid_skew"] and (tmp_path / "split.png").exists()
    cli("data", "split", source, "--out", tmp_path, status=2)
