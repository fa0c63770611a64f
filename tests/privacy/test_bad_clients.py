"""Robust strategies and simulated faults."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plans import aggregate, plan_of

import fedocr
from fedocr.core.errors import UserError
from fedocr.core.spec import Layout, Tensor
from fedocr.federation.server.robust import Robust
from fedocr.federation.server.strategies import STRATEGIES
from fedocr.federation.wire.flower_internals import assume_identity
from fedocr.federation.wire.messages import Update
from fedocr.run.recipe import Recipe
from fedocr.training.state import RunState

ROBUST = {name: kind for name, kind in STRATEGIES.items() if issubclass(kind, Robust)}
LAYOUT = Layout((Tensor("kernel", (20,), "kernel"), Tensor("variance", (4,), "statistic")))


@given(
    st.sampled_from(sorted(ROBUST)),
    st.integers(1, 4),
    st.integers(0, 6),
    st.floats(-1e4, 1e4),
    st.integers(0, 99),
)
def test_the_result_stays_near_the_honest_updates(name, bad, spare, lie, seed):
    assume_identity(1, 1)
    rng, count = np.random.default_rng(seed), ROBUST[name].needs(bad) + spare
    settings = {"strategy": name, "tolerate": bad, "clients": count, "server_momentum": 0}
    updates = [Update(rng.uniform(0.9, 1.1, 24).astype("f4"), 10) for _ in range(count - bad)]
    updates += [Update(np.full(24, lie, "f4"), 10**7)] * bad
    shuffled = [updates[index] for index in rng.permutation(count)]
    change, _ = aggregate(shuffled, LAYOUT, **settings)
    assert np.abs(change - 1).max() < 0.25


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"strategy": "krum", "tolerate": 4}, "2f \\+ 3 = 11"),
        ({"strategy": "bulyan", "tolerate": 2}, "4f \\+ 3 = 11"),
        ({"strategy": "bulyan", "clients_per_round": 6}, "4f \\+ 3 = 7"),
        ({"strategy": "fedtrimmedavg", "tolerate": 5}, "2f \\+ 1 = 11"),
        ({"strategy": "fedmedian", "tolerate": 2, "quorum": 4}, "--quorum is 4"),
        ({"tolerate": 2}, "--tolerate does not apply to fedavgm. Use --strategy fedmedian"),
        ({"faulty_clients": 11}, "only 10"),
        ({"fault": "nan"}, "--faulty-clients"),
    ],
)
def test_preconditions_are_checked(settings, reason):
    with pytest.raises(UserError, match=reason):
        plan_of(Recipe(clients=10, **settings))


@pytest.fixture
def run(onward, tmp_path):
    def run(name, **settings):
        usual = onward | {"clients": 5, "rounds": 2, "faulty_clients": 1}
        summary = fedocr.simulate(out=tmp_path / name, **usual | settings)
        return summary, RunState.load(tmp_path / name / "checkpoint.npz")

    return run


def test_a_flipping_client_wrecks_fedavg_but_not_the_defences(run):
    def accuracy(name, **settings):
        return run(name, fault_scale=300, **settings)[0]["test"]["char_accuracy"]

    assert accuracy("mean", strategy="fedavg") < 0.5
    assert accuracy("robust", strategy="multikrum") > 0.85
    assert accuracy("bounded", strategy="fedavg", clip_norm=0.3) > 0.85


def test_nan_is_rejected_and_a_round_short_of_the_precondition_is_skipped(run):
    summary, state = run("nan", fault="nan")
    assert all(list(record["rejected"]) == summary["faulty"] for record in state.history)
    summary, state = run("late", fault="straggle", strategy="krum", rounds=6, local_steps=1)
    late = [list(record["absent"]) == summary["faulty"] for record in state.history]
    assert 0 < sum(late) < 6
    assert [record["counted"] for record in state.history] == [not was for was in late]


def test_wrong_labels_teach_the_wrong_characters(run):
    summary, _ = run("labels", fault="labels", faulty_clients=5, local_steps=60)
    assert summary["test"]["char_accuracy"] < 0.5
