import numpy as np
import pytest

from fedocr.core.spec import Task
from fedocr.models import design_model
from fedocr.models.backend import tf
from fedocr.models.keras_network import KerasNetwork
from fedocr.runtime.bits import numba_kernels, numpy_kernels
from fedocr.runtime.bits.folding import SIGNS, fold, unfold, unpack_bits
from fedocr.runtime.bits.network import BitNetwork

SHAPES = {
    "default": ("0123456789", {"width": 44}),
    # More words in a patch than a byte can count, and more classes than one word holds.
    "wide": (
        "".join(map(chr, range(65, 105))),
        {"height": 16, "width": 16, "stride": 1, "widths": [64, 128, 32, 32, 32], "hidden": 32}
        | {"pool_widths": [1, 2, 2, 1]},
    ),
}


def keras_activations(network, weights, image):
    with network.holding(network.split(weights)):
        *hidden, logits = network.model.activations(tf.constant(image[None, :, :, None]))
    return [x.numpy()[0] for x in hidden], tf.nn.softmax(logits).numpy()[0]


@pytest.fixture(scope="module", params=SHAPES)
def case(request):
    """Scales of either sign and of zero, with thresholds that leave about half the bits on."""
    alphabet, options = SHAPES[request.param]
    network = KerasNetwork(design_model("squeezedtext", Task(alphabet, 1, 2, 1), options))
    rng, weights, spec = np.random.default_rng(0), network.initial_weights.copy(), network.spec
    for name, values in network.layout.named(weights).items():
        if name.endswith(("/gamma", "/beta")):
            values[:] = rng.normal(0, 0.5, values.shape) * (rng.random(values.shape) > 0.1)
        elif name.endswith("/mean"):  # Whole numbers, which a sum can equal.
            values[:] = rng.integers(-3, 4, values.shape)
    noise = rng.standard_normal((spec.height, spec.width), np.float32)
    # In the flat images every window is a tie, and only the border differs.
    images = [noise, 20 * noise, 0 * noise, 0 * noise + 1, np.sign(noise)]
    return network, weights, [(x, *keras_activations(network, weights, x)) for x in images]


@pytest.mark.parametrize("kernels", [numpy_kernels, numba_kernels], ids=["numpy", "numba"])
def test_the_bits_are_exactly_the_keras_activations(case, kernels):
    network, weights, expected = case
    bits = BitNetwork(network.spec, fold(network.spec, network.layout.named(weights)), kernels)
    assert all(0.1 < layer.mean() < 0.9 for layer in expected[0][1])
    for image, hidden, maps in expected:
        np.testing.assert_allclose(bits(image), maps, atol=1e-5)
        for packed, layer in zip(bits.activations[:-1], hidden, strict=True):
            np.testing.assert_array_equal(unpack_bits(packed[1:-1, 1:-1]), layer)


def test_a_weight_takes_one_bit_and_unfolds_to_the_same_network(case):
    network, weights, [(image, hidden, maps), *_] = case
    arrays = fold(network.spec, network.layout.named(weights))
    assert 8 * arrays[SIGNS].nbytes == network.layout.mask("latent").sum()
    again = keras_activations(network, unfold(network.spec, network.layout, arrays), image)
    np.testing.assert_array_equal(again[0][-1], hidden[-1])
    np.testing.assert_allclose(again[1], maps, atol=1e-5)


@pytest.mark.parametrize("name", ["signs", "norms", "adapter"])
def test_short_arrays_never_reach_the_kernels(case, name):
    network, weights, _ = case
    arrays = fold(network.spec, network.layout.named(weights))
    with pytest.raises(ValueError, match="reshape"):
        BitNetwork(network.spec, arrays | {name: arrays[name][..., :-1]})


def test_the_paper_preset_packs_into_about_a_megabyte():
    spec = design_model("squeezedtext-paper", Task("abcdefghijklmnopqrstuvwxyz", 1, 20, 4))
    assert (spec.height, spec.width) == (32, 128)
    assert 0.9e6 < KerasNetwork(spec).layout.mask("latent").sum() / 8 < 1.2e6
