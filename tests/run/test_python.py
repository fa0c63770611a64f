"""Plugging in from Python."""

import re

import numpy as np
import pytest
from flwr.serverapp import strategy as flower

import fedocr
from fedocr import UserError
from fedocr.core.images import load_image
from fedocr.data.labels import read_labels
from fedocr.simulation.given import Given
from fedocr.training.state import RunState

pytestmark = pytest.mark.slow
CLIENT_SIDE_NOISE = flower.DifferentialPrivacyClientSideFixedClipping(flower.FedAvg(), 1, 0.1, 4)


def code_in(request, page):
    return re.findall(
        r"```python\n(.*?)```", (request.config.rootpath / page).read_text(), re.DOTALL
    )


def test_the_guide_runs(request, tmp_path, monkeypatch):
    blocks, names = code_in(request, "docs/python.md"), {}
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), names)
    assert len(names["reading"].text) == 3 and names["summary"]["label_skew"] > 0.15


@pytest.fixture
def run(onward, tmp_path):
    def run(name="run", **settings):
        fedocr.simulate(**onward | {"test": None, "local_steps": 1} | settings, out=tmp_path / name)
        state = RunState.load(tmp_path / name / "checkpoint.npz")
        return state.weights - state.start_weights

    return run


def test_pairs_train_as_their_files_do_and_are_needed_to_resume(run, digit_lines, tmp_path):
    pairs = [(load_image(s), s.text, s.group) for s in read_labels(digit_lines / "train.csv")]
    by_group = {"split": "group", "clients": None, "rounds": 1}
    assert np.array_equal(run("files", **by_group), run("pairs", data=pairs, **by_group))
    with pytest.raises(UserError, match=r"got data \(list\) as Python objects"):
        fedocr.simulate(out=tmp_path / "pairs", resume=True)
    assert fedocr.simulate(data=pairs, out=tmp_path / "pairs", resume=True)["rounds"] == 1


@pytest.mark.parametrize(
    ("named", "given"),
    [
        ({"strategy": "fedavgm"}, lambda: flower.FedAvgM(server_momentum=0.6)),
        ({"strategy": "fedmedian", "server_momentum": 0}, flower.FedMedian),
        ({"strategy": "fedprox", "proximal_mu": 50}, lambda: flower.FedProx(proximal_mu=50)),
    ],
)
def test_a_flower_object_moves_the_weights_as_its_name_does(run, named, given):
    steady = {"optimizer": "sgd", "learning_rate": 0.003, "local_steps": 2}
    by_name = run("named", **named, **steady)
    assert np.abs(by_name).max() > 1e-3
    np.testing.assert_allclose(run("given", strategy=given(), **steady), by_name, atol=2e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"data": [(np.zeros((8, 8)), 7)]}, r"data\[0\]: the text must be a str"),
        ({"data": [np.zeros((8, 8))]}, r"data\[0\] is not an"),
        ({"data": []}, "no lines"),
        ({"split": lambda texts, clients, rng: [[0]]}, "1 lists for 4 clients"),
        ({"split": lambda *_: [[0], [1], [], [2]]}, "client-3 no line"),
        ({"split": lambda *_: [[0], [1], [2], [300]]}, "from 0 to 299"),
        ({"split": lambda *_: [[0], [1], [2], [2]]}, "at 2 more than once"),
        ({"strategy": CLIENT_SIDE_NOISE}, "protect nobody"),
        ({"strategy": flower.FedAvg}, "an object of"),
        ({"strategy": flower.FedAvg(), "dp_epsilon": 8}, "excludes dp_epsilon"),
        ({"strategy": flower.FedAvg(min_available_nodes=5)}, "waits for more than the 4"),
    ],
)
def test_a_wrong_object_is_explained(run, settings, cause):
    with pytest.raises(UserError, match=cause):
        run(**settings)


def test_a_resume_needs_the_same_strategy_and_the_same_split(run):
    def shifted(by):
        return lambda texts, clients, rng: np.array_split(np.roll(range(len(texts)), by), clients)

    run(rounds=1, split=shifted(0), strategy=flower.FedAdam())
    with pytest.raises(UserError, match=r"strategy \(FedAdam\)"):
        run(rounds=1, split=shifted(0), strategy=flower.Krum(), resume=True)
    with pytest.raises(UserError, match="have changed"):
        run(rounds=1, split=shifted(1), strategy=flower.FedAdam(), resume=True)


def test_a_generator_may_use_its_buffer_again():
    def lines(buffer):
        for shade in range(3):
            buffer[:] = shade
            yield buffer, "1"

    given, _ = Given.apart_from({"data": lines(np.empty((2, 2), np.uint8))})
    assert [sample.fetch().max() for sample in given.data] == [0, 1, 2]


def test_rehearsal_blends_the_servers_own_training_in_by_its_share(run):
    clients, quarter, half = (run(f"{s}", rehearsal=s, rounds=1) for s in (0, 0.25, 0.5))
    server = 2 * half - clients
    np.testing.assert_allclose(quarter, 0.75 * clients + 0.25 * server, atol=1e-6)
    assert 0.5 < np.linalg.norm(server) / np.linalg.norm(clients) < 5
    assert np.linalg.norm(server - clients) > 0.5 * np.linalg.norm(clients)
    # Other labels at the clients change their part, and leave the server's alone.
    wrong = {"faulty_clients": 4, "fault": "labels", "rounds": 1}
    other, blended = run("other", rehearsal=0, **wrong), run("blended", rehearsal=0.5, **wrong)
    np.testing.assert_allclose(2 * blended - other, server, atol=1e-6)
