from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flwr.app import Message
from flwr.clientapp import ClientApp
from hypothesis import given
from hypothesis import strategies as st
from plans import aggregate, plan_of

from fedocr.core.errors import UserError
from fedocr.core.spec import Layout, ModelSpec, Tensor
from fedocr.federation.client import Site, make_client_app
from fedocr.federation.server.round import Round
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.flower_internals import assume_identity
from fedocr.federation.wire.messages import Invalid, Request, Update, parse_tally, tally_content
from fedocr.run.recipe import RELEASED_DEFAULTS, Recipe
from fedocr.runtime.calibration import COUNTS, band_counts
from fedocr.runtime.network import Gradient
from fedocr.runtime.reading import Reading
from fedocr.simulation.local_grid import LocalGrid, client_index
from fedocr.training.objective import Lesson
from fedocr.training.settings import LocalSettings
from fedocr.training.state import RunState

LAYOUT = Layout((Tensor("w", (2, 2), "kernel"), Tensor("variance", (1,), "statistic")))
ADAPTIVE = ["fedadam", "fedyogi", "fedadagrad"]
PLAIN = ["fedavg", "fedavgm", "fedprox", *ADAPTIVE]
vectors = st.lists(st.floats(-1, 1, width=32), min_size=5, max_size=5).map(np.float32)
updates = st.lists(st.builds(Update, vectors, st.integers(1, 1000)), min_size=1, max_size=6)


@pytest.fixture(autouse=True, scope="module")
def identity():
    assume_identity(1, 1)


def combine(name, given, number=1, memory=None, **settings):
    return aggregate(given, LAYOUT, number, memory, strategy=name, **settings)


@given(updates, st.sampled_from(PLAIN))
def test_changes_follow_the_weighted_mean_and_statistics_equal_it(given, name):
    mean = np.average([u.change for u in given], 0, [u.examples for u in given])
    change, _ = combine(name, given)
    assert change.dtype == np.float32 and change[4] == pytest.approx(mean[4], abs=1e-5)
    moved = np.abs(mean) > 1e-4
    assert np.array_equal(np.sign(change[moved]), np.sign(mean[moved]))
    if name in ("fedavg", "fedprox"):
        np.testing.assert_allclose(change, mean, atol=1e-5)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_the_adaptive_strategies_follow_reddi_et_al_over_three_rounds(name):
    """With Flower's constants, and its correction of FedAdam's bias."""
    beta_1, beta_2, eta, tau = 0.0 if name == "fedadagrad" else 0.9, 0.99, 0.05, 1e-3
    rng, memory, first, second = np.random.default_rng(0), {}, 0, 0
    for number in (1, 2, 3):
        given = [Update(rng.normal(0, 0.3, 5).astype("f4"), examples) for examples in (1, 3)]
        mean = (given[0].change + 3 * given[1].change) / 4
        first = beta_1 * first + (1 - beta_1) * mean
        second = {
            "fedadam": beta_2 * second + (1 - beta_2) * mean**2,
            "fedyogi": second - (1 - beta_2) * mean**2 * np.sign(second - mean**2),
            "fedadagrad": second + mean**2,
        }[name]
        bias = (1 - beta_2 ** (number + 1)) ** 0.5 / (1 - beta_1 ** (number + 1))
        expected = eta * (bias if name == "fedadam" else 1) * first / (second**0.5 + tau)
        change, memory = combine(name, given, number, memory, server_learning_rate=eta)
        assert np.abs(expected[:4]).max() > 0.01
        np.testing.assert_allclose(change[:4], expected[:4], rtol=1e-4)


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize("size", [1e-5, 1e-3, 1.0])
def test_without_a_rate_an_adaptive_step_follows_the_size_of_the_updates(name, size):
    mean, memory = np.float32([4, -1, 0, 2, 1e4]) * np.float32(size), {}
    for number in range(1, 21):
        change, memory = combine(name, [Update(mean, 1)], number, memory)
    assert np.linalg.norm(change[:4]) == pytest.approx(3 * np.linalg.norm(mean[:4]), rel=1e-3)
    assert 1.5 < -change[0] / change[1] < 2.5 and change[2] == 0


@pytest.mark.parametrize("name", ADAPTIVE)
def test_under_noise_an_adaptive_strategy_steps_as_far_as_fedavgm(name):
    lengths = []
    for strategy in (name, "fedavgm"):
        recipe = plan_of(Recipe(strategy=strategy, dp_epsilon=8, dp_unit="line")).recipe
        change, _ = combine(strategy, [Update(np.full(5, recipe.dp_step, np.float32), 1)])
        lengths.append(np.linalg.norm(change[:4]))
    assert lengths[0] == pytest.approx(lengths[1], rel=1e-4)


@pytest.mark.parametrize(("name", "rate"), list(zip(ADAPTIVE, (0.01, 0.003, 0.02), strict=True)))
def test_a_released_run_keeps_its_fixed_rate(name, rate):
    plan = plan_of(Recipe(strategy=name, grafting=RELEASED_DEFAULTS["grafting"]))
    assert plan.rounds.aggregator.server_learning_rate == rate
    with pytest.raises(UserError, match="--no-grafting"):
        plan_of(Recipe(strategy=name, grafting=True, server_learning_rate=rate))


def test_server_momentum_carries_over_in_the_memory():
    ones = [Update(np.ones(5, np.float32), 1)]
    _, memory = combine("fedavgm", ones, server_momentum=0.5)
    change, _ = combine("fedavgm", ones, 2, memory, server_momentum=0.5)
    assert change.tolist() == [1.5, 1.5, 1.5, 1.5, 1]


@given(vectors, st.lists(st.booleans(), min_size=5, max_size=5).map(np.array))
def test_a_request_round_trips_without_its_pruned_weights(weights, mask):
    settings = LocalSettings(steps=2, learning_rate=0.1)
    content = Request(3, weights, settings, mask).content()
    parsed = Request.parse(content, 5)
    assert len(content["request"]["weights"]) == 4 * mask.sum()
    assert np.array_equal(parsed.weights, weights * mask) and parsed.settings == settings


def test_settings_out_of_bounds_are_refused():
    content = Request(1, np.zeros(5)).content()
    content["request"]["settings"] = '{"steps": 1, "learning_rate": 1, "batch_size": 99999}'
    with pytest.raises(Invalid):
        Request.parse(content, 5)


def test_a_tally_whose_bands_hold_more_than_its_lines_is_rejected():
    tally = band_counts(["1"], [Reading("1", 1.0)])
    assert parse_tally(tally_content(tally), COUNTS)["band_lines"].sum() == 1
    tally["band_lines"][-1] = 10**6
    with pytest.raises(Invalid, match="more than its lines"):
        parse_tally(tally_content(tally), COUNTS)


@pytest.mark.parametrize(("masked", "answers"), [(False, 3), (True, 2)])
def test_a_site_with_nothing_to_learn_from_does_not_pad_a_masked_sum(masked, answers):
    class Still:
        layout, spec = LAYOUT, ModelSpec("still", "0", 1, 1, 4, 4, True, "slots", 1, {})

    class Sparse:
        def lessons(self, lines, network, weights, settings):
            return [Lesson(network, iter([batch]))] * (len(lines) > 1)

    batch = np.zeros((1, 4, 4), np.float32), np.zeros((1, 1), np.int32)
    Still.gradient = lambda *_: Gradient(1.0, np.ones(5, np.float32))
    app = make_client_app(lambda c: Site(Sparse(), Still(), "x" * (c.node_id - 1), ""))
    plan = plan_of(Recipe(clients=3, secure_aggregation=masked, local_steps=1))
    zeros = np.zeros(5, np.float32)
    with ThreadPoolExecutor(1) as pool:
        grid = LocalGrid(app, 3, pool, names="abc")
        schedule = plan.schedule.model_copy(update={"rounds": 100})
        play = Round(plan.rounds, schedule, Sparse(), LAYOUT, grid, lambda _: np.copy).play
        _, record = play(RunState("", zeros, zeros))
    assert record["participants"] == list("abc")[-answers:]


def test_bad_replies_are_rejected_with_their_reason():
    good = np.ones(5, np.float32)
    replies = [
        (Update(good, 7), None),
        (Update(good * np.nan, 7), "NaN"),
        (Update(good[:1], 7), "wrong size"),
        (Update(good * 1e30, 7), "changes a weight"),
        (Update(good, -7), "examples"),
        (Update(good, 10**12), "examples"),
        (Update(good, 7, float("inf")), "loss"),
    ]
    app = ClientApp()

    @app.train()
    def train(message, context):
        return Message(replies[client_index(context.node_id)][0].content(None), reply_to=message)

    with ThreadPoolExecutor(2) as pool:
        grid = LocalGrid(app, len(replies), pool)
        exchange, nodes = Exchange(grid, 1), grid.get_node_ids()
        requests = {node: Request(1, good).content() for node in nodes}
        valid = exchange.ask("train", requests, lambda content: Update.parse(content, 5, None))
    assert list(valid) == [nodes[0]]
    for node, (_, reason) in zip(nodes[1:], replies[1:], strict=True):
        assert reason in exchange.rejected[node]
