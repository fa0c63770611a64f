import os
import signal
from contextlib import closing

import numpy as np
import psutil
import pytest
from flwr.app import ConfigRecord, Context, Message, RecordDict

import fedocr
from fedocr.data import lines
from fedocr.federation.wire.flower_internals import assume_identity
from fedocr.runtime.modelfile import ModelFile
from fedocr.simulation import engines
from fedocr.simulation.forks import CAN_FORK, ForkedApp

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="threads do the work here")


def counting(message, context):
    if message.metadata.group_id == "fail":
        raise ValueError("a bug")
    turns = context.state.get("own", {"turns": 0})["turns"] + 1
    context.state["own"] = ConfigRecord({"turns": turns, "process": os.getpid()})
    return Message(RecordDict(), reply_to=message)


def test_state_travels_and_a_lost_fork_loses_no_message():
    assume_identity(1, 1)
    context, before = Context(1, 2, {}, RecordDict(), {}), psutil.Process().children()

    def turn(group=""):
        app(Message(RecordDict(), 2, "train", group_id=group), context)
        return context.state["own"]["process"]

    with closing(ForkedApp(counting, 2)) as app:
        app.start()
        forks = {turn() for _ in range(3)} - {os.getpid()}
        assert len(forks) == 2
        os.kill(forks.pop(), signal.SIGKILL)
        assert {turn() for _ in range(3)} == {os.getpid(), *forks}
        assert context.state["own"]["turns"] == 6
        for _ in range(3):
            with pytest.raises(ValueError, match="a bug"):
                turn("fail")
    assert psutil.Process().children() == before


@pytest.mark.slow
def test_forks_give_the_weights_of_one_thread(digit_lines, tmp_path, monkeypatch):
    monkeypatch.setattr(engines, "FORKED_FROM_LINES", 0)
    monkeypatch.setattr(lines, "MEMORY_BYTES", 1000)
    forks, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or fork())
    settings = {"data": digit_lines / "train.csv", "model": "geotrnet", "warm_start_steps": 2}
    settings |= {"rounds": 2, "clients": 4, "local_steps": 2, "secure_aggregation": True}

    def weights(workers):
        fedocr.simulate(**settings, workers=workers, out=tmp_path / str(workers))
        return ModelFile.load(tmp_path / f"{workers}/model.fedocr").weights

    assert np.array_equal(weights(1), weights(3)) and len(forks) == 2
