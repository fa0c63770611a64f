import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from flwr.app import Context, RecordDict
from hypothesis import given
from hypothesis import strategies as st

from fedocr.core.spec import Layout, Tensor
from fedocr.federation.steps.base import Turn
from fedocr.federation.steps.codecs import Int8, Signs, TopK
from fedocr.federation.steps.compression import Compression
from fedocr.federation.steps.pipeline import asked_turn
from fedocr.federation.wire.messages import Invalid, Request, Update
from fedocr.training.settings import LocalSettings

CODECS = [Int8(), Signs(), TopK(0.08), TopK(0.001), TopK(1.0)]
LAYOUT = Layout((Tensor("w", (1000,), "kernel"), Tensor("variance", (4,), "statistic")))
SETTINGS = LocalSettings(steps=1, learning_rate=0.01)
vectors = st.builds(
    lambda seed, size, scale: np.random.default_rng(seed).normal(0, scale, size).astype("f4"),
    st.integers(0, 99),
    st.integers(0, 3000),
    st.sampled_from([0, 1e-6, 1, 100]),
)


def through(codec, values, seed=0):
    return codec.decode(codec.encode(values, np.random.default_rng(seed)), len(values))


@given(vectors)
def test_int8_is_within_one_level(values):
    level = np.abs(values).max(initial=0) / 127
    assert (np.abs(through(Int8(), values) - values) <= 1.001 * level).all()


def test_int8_is_right_on_average():
    values = np.float32([1, 0.3 / 127, -0.8 / 127])
    mean = np.mean([through(Int8(), values, seed) for seed in range(2000)], 0)
    np.testing.assert_allclose(mean * 127, values * 127, atol=0.04)


@given(vectors)
def test_signs_keep_each_sign_and_the_length_along_the_update(values):
    decoded = through(Signs(), values)
    assert np.array_equal(np.sign(decoded), np.sign(values))
    assert decoded @ values == pytest.approx(values @ values, rel=1e-3)


@given(vectors, st.sampled_from([0.001, 0.08, 1.0]))
def test_topk_keeps_the_largest_in_their_places(values, share):
    kept = np.argsort(-np.abs(values))[: TopK(share).kept(len(values))]
    expected = np.zeros_like(values)
    expected[kept] = values[kept]
    level = np.abs(values).max(initial=0) / 127
    np.testing.assert_allclose(through(TopK(share), values), expected, atol=1.001 * level)


@given(
    st.sampled_from(CODECS), vectors, st.integers(0, 4000), st.integers(0, 3), st.binary(max_size=4)
)
def test_damaged_bytes_are_refused_or_give_finite_values(codec, values, start, cut, put):
    packed = codec.encode(values, np.random.default_rng(0))
    start %= len(packed) + 1
    with suppress(Invalid):
        decoded = codec.decode(packed[:start] + put + packed[start + cut :], len(values))
        assert decoded.shape == values.shape and decoded.dtype == np.float32
        assert np.isfinite(decoded).all()


@pytest.mark.parametrize("codec", CODECS)
def test_a_wrong_size_is_refused_before_anything_is_allocated(codec):
    huge = bytes(10**7)
    tracemalloc.start()
    for packed, size in ((huge, 1000), (b"short", 10**9)):
        with pytest.raises(Invalid, match="wrong size"):
            codec.decode(packed, size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**5


@pytest.mark.parametrize("gaps", [[0, 0, 255, 255], [1, 1, 1], [0, 1]])
def test_places_beyond_the_model_or_of_the_wrong_number_are_refused(gaps):
    with pytest.raises(Invalid, match="places"):
        TopK(0.002).decode(np.float32(1).tobytes() + bytes([5, 5, *gaps]), 1000)


def sent(codec, change, state, mask=None):
    step = Compression(compression=codec.name, share=getattr(codec, "share", None))
    server = Turn(Request(1, np.zeros(LAYOUT.size), SETTINGS, mask), LAYOUT, [step])
    client = asked_turn(request := server.told().content(), LAYOUT)
    encode = client.carrier.encoder(client, request, Context(1, 2, {}, state, {}))
    return server.received(encode(Update(change, 1))).change


@pytest.mark.parametrize("codec", CODECS)
def test_statistics_arrive_exactly_pruned_weights_never_and_bad_values_are_rejected(codec):
    change = np.random.default_rng(0).standard_normal(LAYOUT.size, np.float32)
    mask = np.arange(LAYOUT.size) >= 300
    arrived = sent(codec, change, RecordDict(), mask)
    assert np.array_equal(arrived[-4:], change[-4:]) and not arrived[:300].any()
    for bad in (np.nan, np.inf, 1e7):
        change[500] = bad
        with pytest.raises(Invalid):
            sent(codec, change, RecordDict())


def test_error_feedback_delivers_all_of_an_update_in_the_end():
    change, state = np.random.default_rng(0).standard_normal(LAYOUT.size, np.float32), RecordDict()
    parts = [sent(TopK(0.1), change * (turn == 0), state) for turn in range(25)]
    assert np.count_nonzero(parts[0][:1000]) == 100
    np.testing.assert_allclose(np.sum(parts, 0), change, atol=1e-3)
