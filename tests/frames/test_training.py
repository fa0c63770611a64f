"""Both networks in the common round."""

from dataclasses import replace

import numpy as np
import pytest
from deploy.test_device import Bench

import fedocr
from fedocr.core.boxes import corners_of
from fedocr.data.frames import load_frames
from fedocr.data.labels import read_labels, write_labels
from fedocr.deploy.common.options import Addresses, TaskOptions
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.offer import make_offer
from fedocr.deploy.server.task import create_server
from fedocr.federation.wire.features import RELEASED
from fedocr.federation.wire.messages import INSTALL
from fedocr.privacy.ledger import FILE_NAME, Ledger
from fedocr.run.folder import RunFolder
from fedocr.run.recipe import Recipe
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.locator.device.objective import FrameObjective
from fedocr.tasks.locator.device.proposals import proposals
from fedocr.training.device import device_network
from fedocr.training.local import learn
from fedocr.training.settings import LocalSettings

pytestmark = pytest.mark.slow
SETTINGS = LocalSettings(steps=2, batch_size=8, learning_rate=0.001, locator_share=1)


@pytest.fixture
def short(frames, model):
    return {
        "data": frames / "train.csv",
        "init": model,
        "clients": 3,
        "rounds": 2,
        "local_steps": 1,
    }


def test_a_proposal_is_kept_only_where_its_reading_agrees(model, frames):
    file, samples = ModelFile.load(model), read_labels(frames / "test.csv")
    # Every other text is wrong.
    unboxed = [
        replace(s, box=None, text="7" * 4 if i % 2 else s.text) for i, s in enumerate(samples)
    ]
    pair, rng = device_network(file), np.random.default_rng(0)
    kept = list(proposals(load_frames(unboxed, False), range(30), pair, file.all_weights(), rng))
    assert len(kept) >= 7 and not any(example.position % 2 for example in kept)
    for example in kept:
        assert np.abs(example.corners - corners_of(samples[example.position].box)).mean() < 6


@pytest.mark.parametrize(("fewest", "learns"), [(3, True), (4, False)])
def test_no_update_comes_from_too_few_usable_frames(model, frames, fewest, learns):
    file, samples = ModelFile.load(model), read_labels(frames / "test.csv")
    samples[3:] = [replace(sample, box=None, text="7777") for sample in samples[3:]]
    pair, before = device_network(file), file.all_weights()
    own = load_frames(samples, False)
    lessons = FrameObjective(fewest).lessons(own, pair, before, SETTINGS)
    after, _ = learn(lessons, before, SETTINGS, None)
    assert [(after != before)[span].any() for span in (pair.reading, pair.locating)] == [learns] * 2


def test_without_a_locator_the_lines_are_only_cut_out(short, frames, tmp_path):
    summary = fedocr.simulate(**short, test=frames / "test.csv", locator=False, out=tmp_path)
    assert summary["test"]["line_accuracy"] >= 0.8
    assert ModelFile.load(tmp_path / "model.fedocr").locator is None


def test_a_run_resumes_within_the_locators_warm_start(short, tmp_path, monkeypatch):
    short |= {"warm_start_steps": 2, "locator_warm_start_steps": 2, "prune": 0.3}
    fedocr.simulate(**short, out=tmp_path / "whole")
    save = RunFolder.save_state

    def save_and_stop(folder, state):
        save(folder, state)
        if state.stage and state.stage.index:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "save_state", save_and_stop)
        fedocr.simulate(**short, out=tmp_path / "broken")
    fedocr.simulate(out=tmp_path / "broken", resume=True)
    whole, resumed = (ModelFile.load(tmp_path / n / "model.fedocr") for n in ("whole", "broken"))
    assert np.array_equal(whole.all_weights(), resumed.all_weights())
    assert whole.sparsity() >= 0.29 and whole.locator.sparsity() > 0.1


def test_one_epsilon_covers_both_networks(short, model, tmp_path):
    summary = fedocr.simulate(**short, dp_epsilon=4, secure_aggregation=True, out=tmp_path)
    assert 3.9 < summary["epsilon"] <= 4 and len(Ledger.load(tmp_path / FILE_NAME).runs) == 1
    assert summary["test"] is None and not summary["privacy"]["task_from_clients"]
    assert "image/jpeg" not in (tmp_path / "report.html").read_text()
    before, after = (ModelFile.load(path).parts for path in (model, tmp_path / "model.fedocr"))
    noise = [np.std(new.weights - old.weights) for old, new in zip(before, after, strict=True)]
    assert noise[1] == pytest.approx(noise[0], rel=0.1) and noise[1] > 0


def test_a_server_sets_the_task_and_a_device_trains_and_stores_it(cli, model, frames, tmp_path):
    task = create_server(tmp_path / "server", Addresses(), TaskOptions(), model)
    assert task.describe()["format"] == 2
    assert task.training_hash != replace(task, locator=None).training_hash
    site, trained = Bench(task, tmp_path), ModelFile.load(model).all_weights()
    write_labels(site.labels, read_labels(frames / "train.csv"))
    reply = site.start(holdout=0.3).ask(weights=trained, locator_share=1)
    assert reply.has_content()
    assert site.log[-1]["bytes"] > 4 * task.parameters
    assert "max_work" in site.start(max_work=31).ask(weights=trained, locator_share=1).error.reason
    site.ask(INSTALL, weights=trained)
    stored = fedocr.Recognizer.load(site.folder.model)  # This request carried no calibration.
    served = fedocr.Recognizer(replace(ModelFile.load(model), doubt=stored.model.doubt))
    assert stored.read(frames / "test0.jpg") == served.read(frames / "test0.jpg")

    cli("server", "add-site", "shed", "--dir", tmp_path / "server", cwd=tmp_path)
    offer = make_offer(ServerFolder(tmp_path / "server"), Recipe(), tmp_path / "run")
    assert offer.always_needs <= offer.needs and offer.always_needs - RELEASED
