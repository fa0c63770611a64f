"""Clipping, noise, accounting and the ledger."""

import json
import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from plans import plan_of
from scipy import stats

from fedocr.core.errors import UserError
from fedocr.core.spec import Layout, Tensor
from fedocr.deploy.server.offer import refuse_simulation_settings, with_server_ledger
from fedocr.federation.steps.base import Turn
from fedocr.federation.steps.masking.fixed_point import FixedPoint
from fedocr.federation.steps.options import StepOptions
from fedocr.federation.steps.pipeline import planned_steps
from fedocr.federation.wire.messages import Request, Update
from fedocr.privacy.accounting import Rounds, calibrate, epsilon_of
from fedocr.privacy.clipping import VOTE_WEIGHT, clipped, norm
from fedocr.privacy.entropy import Entropy
from fedocr.privacy.ledger import FILE_NAME, Ledger
from fedocr.run.preflight import preflight
from fedocr.run.privacy.tuning import hopelessness
from fedocr.run.recipe import Recipe, load_recipe
from fedocr.simulation.membership import area_under_curve

LAYOUT = Layout((Tensor("kernel", (12,), "kernel"), Tensor("variance", (4,), "statistic")))


def private(**settings):
    usual = {"dp_epsilon": 2, "clients": 100, "clients_per_round": 20, "rounds": 5}
    return plan_of(Recipe(**usual | settings)).rounds.privacy


@given(arrays(np.float32, 16), st.floats(1e-6, 1e4), arrays(bool, 16), st.integers(1, 10**7))
def test_no_update_moves_the_sum_by_more_than_the_clip_norm(change, clip, mask, examples):
    steps = planned_steps(StepOptions(dp_epsilon=1, clip_norm=clip))
    turn = Turn(Request(1, np.zeros(16, np.float32), mask=mask), LAYOUT, steps)
    update = turn.sent(Update(change, examples, loss=0.5))
    assert (update.examples, update.loss) == (1, None)
    assert not update.change[12:].any() and not update.change[~mask].any()
    summand, coding = turn.sum.summand(update), FixedPoint(turn.sum.size, *turn.sum.limits)
    for added in (summand, coding.decode(coding.encode(summand), 1)):
        assert norm(added[:-1]) <= clip and abs(added[-1]) <= VOTE_WEIGHT * clip


@given(arrays(np.float32, 16, elements=st.floats(-1e4, 1e4, width=32)), st.floats(1e-6, 1e4))
def test_the_server_bounds_an_update_that_a_client_did_not(change, clip):
    steps = planned_steps(StepOptions(dp_epsilon=1, clip_norm=clip))
    turn = Turn(Request(1, np.zeros(16, np.float32)), LAYOUT, steps)
    update = turn.received(Update(change, 999, loss=0.5).content(None))
    assert norm(update.change) <= clip and not update.change[12:].any()
    assert (update.examples, update.loss) == (1, None)


def test_clipping_keeps_the_direction_and_leaves_short_updates_alone():
    vector = np.array([3, -4], np.float32)
    np.testing.assert_allclose(clipped(vector, 1), [0.6, -0.8], rtol=1e-5)
    assert (clipped(vector, 5) == vector).all()


def test_noise_is_normal_and_owes_nothing_to_numpys_seed():
    assert stats.kstest(Entropy([1]).normal(50_000), "norm").pvalue > 0.01
    mechanism, draws = private(), []
    for _ in range(2):
        np.random.seed(0)
        draws.append((mechanism.noised_mean(np.zeros(9), 1, 1)[0], mechanism.sample(range(500), 1)))
    assert (draws[0][0] != draws[1][0]).all() and draws[0][1] != draws[1][1]


def test_sampling_is_poisson():
    mechanism = private(dp_seeded_noise=True)
    sizes = [len(mechanism.sample(range(100), number)) for number in range(2000)]
    assert np.mean(sizes) == pytest.approx(20, abs=0.3)
    assert np.var(sizes) == pytest.approx(100 * 0.2 * 0.8, rel=0.1)


def test_the_clip_norm_finds_its_quantile_and_the_votes_are_paid_for():
    mechanism = private(dp_clip_quantile=0.5, clients_per_round=100, dp_epsilon=8)
    norms, deviations = np.linspace(1, 3, 100), []
    for clip in (0.1, 40.0):
        for number in range(80):
            total = np.append(np.zeros(2000), VOTE_WEIGHT * clip * np.sign(clip - norms).sum())
            mean, adapted = mechanism.noised_mean(total, clip, number)
            deviations.append(100 * mean.std() / clip / mechanism.plan.noise_multiplier)
            clip = adapted
        assert clip == pytest.approx(2, rel=0.1)
    assert np.mean(deviations) == pytest.approx(math.hypot(1, VOTE_WEIGHT), rel=0.008)


@pytest.mark.parametrize(("epsilon", "rounds"), [(0.1, 300), (1, 1), (8, 60), (100, 3)])
def test_calibration_meets_the_exact_formula_for_gaussians(epsilon, rounds):
    def delta_at(epsilon):  # Balle and Wang, 2018
        mu, phi = (
            rounds**0.5 / calibrate(target, 1e-5, rounds, 1.0).noise_multiplier,
            stats.norm.cdf,
        )
        return phi(mu / 2 - epsilon / mu) - math.exp(epsilon) * phi(-mu / 2 - epsilon / mu)

    target = epsilon
    assert delta_at(epsilon) <= 1e-5 < delta_at(0.98 * epsilon)


def test_sampling_helps_most_when_it_is_secret():
    secret = Rounds(150, 1.75, 0.2)
    histories = (secret, secret.with_known_sample(), Rounds(150, 1.75, 1.0))
    hidden, known, everyone = (epsilon_of([rounds], 1e-5) for rounds in histories)
    assert hidden == pytest.approx(7.55, abs=0.05) and 2 * hidden < known < everyone / 2
    assert not private(secure_aggregation=True).plan.secret_sample


def test_the_ledger_adds_up_runs_and_stops_them_at_the_budget(tmp_path):
    path = tmp_path / "ledger.json"
    first = private(dp_ledger=path, dp_budget=2.3)
    assert [first.charge("a", n) for n in range(1, 7)] == [True] * 5 + [False]
    assert 1.98 < Ledger.load(path).epsilon() <= 2
    second, paid = private(dp_ledger=path), 0
    while second.charge("b", paid + 1):
        paid += 1
    book = Ledger.load(path)
    assert 0 < paid < 5 and book.runs["b"].rounds == paid
    one_more = Rounds(1, second.plan.noise_multiplier, 0.2)
    assert 2 < book.epsilon() <= 2.3 < epsilon_of([*book.spent(), one_more], 1e-5)


def test_runs_at_the_same_time_cannot_overspend(tmp_path):
    mechanism = private(dp_ledger=tmp_path / "ledger.json")
    with ThreadPoolExecutor(4) as pool:
        paid = list(pool.map(lambda run: mechanism.charge(str(run), 1), range(8)))
    assert sum(paid) == len(Ledger.load(tmp_path / "ledger.json").runs) == 5


@pytest.mark.parametrize("content", ["", "[]", '{"format": 1}', '{"format": 2}'])
def test_a_damaged_or_newer_ledger_is_never_taken_for_an_empty_one(tmp_path, content):
    (tmp_path / "ledger.json").write_text(content)
    with pytest.raises(UserError, match="newer" if "2" in content else "damaged"):
        private(dp_ledger=tmp_path / "ledger.json")


def test_a_hopeless_request_is_told_what_would_help():
    warning = hopelessness(private(dp_epsilon=1, clients=5, clients_per_round=5))
    assert "hopeless" in warning and "more clients" in warning and "--dp-epsilon" in warning
    assert (
        hopelessness(private(dp_epsilon=1, clients=539, clients_per_round=100, rounds=60)) is None
    )


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"secure_aggregation": True, "strategy": "FedMedian"}, "only their sum"),
        ({"secure_aggregation": True, "clip_norm": 1}, "cannot hold masked updates"),
        ({"secure_aggregation": True, "clients_per_round": 1}, "in a sum of 2"),
        ({"dp_epsilon": 4, "strategy": "krum"}, "calibrates its noise to a sum"),
        ({"dp_epsilon": 4, "quorum": 3}, "every round counts"),
        ({"dp_epsilon": 4, "alone": True}, "--alone trains on the clients' lines without noise"),
        ({"dp_epsilon": 4, "baselines": True}, "without noise"),
        ({"dp_epsilon": 4, "personal": True}, "--personal trains"),
        ({"dp_epsilon": 4, "dp_delta": 0.1}, "published outright"),
        ({"dp_epsilon": 4, "clients_per_round": 11}, "only 10 clients"),
        ({"dp_delta": 1e-5}, "without --dp-epsilon"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(settings, reason):
    with pytest.raises(UserError, match=reason):
        plan_of(Recipe(clients=10, **settings))


def test_a_real_server_refuses_seeded_noise_and_keeps_one_ledger(tmp_path, capsys):
    def prepare(**settings):
        refuse_simulation_settings(recipe := Recipe(**{"rounds": 2, "clients": 3} | settings), 3)
        return plan_of(with_server_ledger(recipe, tmp_path))

    with pytest.raises(UserError, match="simulations only"):
        prepare(dp_epsilon=4, dp_seeded_noise=True)
    with pytest.raises(UserError, match="Leave out --dp-ledger"):
        prepare(dp_epsilon=4, dp_ledger=tmp_path / "fresh.json")
    plan = prepare(dp_epsilon=4)
    assert prepare(**dict(plan.recipe)) == plan
    assert all(plan.rounds.privacy.charge("a", n) for n in (1, 2))
    with pytest.raises(UserError, match="no further round"):
        preflight(prepare(dp_epsilon=4), tmp_path / "second", False)
    with pytest.raises(UserError, match="delta of 1e-05"):
        prepare(dp_epsilon=4, dp_delta=1e-3)
    preflight(prepare(), tmp_path / "open", False)
    assert "no longer bounds" in capsys.readouterr().err
    stored = json.loads((tmp_path / FILE_NAME).read_text())
    assert stored["format"] == 1 and stored["unprotected"] == [str(tmp_path / "open")]


def test_a_device_needs_no_training_packages():
    code = (
        "import sys, fedocr.deploy.device.client;"
        "sys.exit(bool({'tensorflow', 'dp_accounting', 'scipy'} & sys.modules.keys()))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@given(*[arrays(np.float64, st.integers(1, 9), elements=st.integers(0, 4))] * 2)
def test_the_attacks_score_is_the_share_of_pairs_in_order(inside, outside):
    wins = np.sign(inside[:, None] - outside).mean() / 2 + 0.5
    assert area_under_curve(inside, outside) == pytest.approx(wins)


@pytest.mark.parametrize("name", ["private", "private_secure", "robust"])
def test_the_shipped_recipes_pass_the_checks(name):
    recipe = load_recipe(Path(__file__).parents[2] / "simulations" / f"{name}.toml", {})
    plan = plan_of(recipe)
    assert plan_of(plan.recipe) == plan  # As on a resume.
    assert not recipe.dp_epsilon or hopelessness(plan.rounds.privacy) is None
