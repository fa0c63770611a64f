"""runtime/native against what it stands in for: LiteRT, OpenCV and the Python decoders."""

import ctypes
import shutil
import threading
from dataclasses import replace

import cv2
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from hypothesis import given, settings
from hypothesis import strategies as st

from fedocr import Recognizer, UserError
from fedocr.core.colour import to_grey
from fedocr.core.images import load_image
from fedocr.core.preprocess import inputs_of, scale_line
from fedocr.core.spec import Layout, ModelSpec
from fedocr.data.lines import Lines
from fedocr.release.compress import compress
from fedocr.runtime.calibration import Calibration, Doubt
from fedocr.runtime.flatbuffer import kernels, pack, unpack
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.native import library
from fedocr.runtime.native.graph import Kind
from fedocr.runtime.native.network import NativeNetwork, layout_of
from fedocr.runtime.readers.native import NativeReader
from fedocr.runtime.readers.plain import PlainReader

pytestmark = pytest.mark.slow
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    if not (shutil.which("cc") and cv2.checkHardwareSupport(library.CV_CPU_AVX2)):
        pytest.skip("it needs a C compiler and AVX2")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FEDOCR_CACHE", str(folder := tmp_path_factory.mktemp("cache")))
        assert library.library(library.kernel_folder())
        yield folder


class Builder:
    """An int8 graph of random weights, with scales that keep its activations in range."""

    def __init__(self, rng, largest):
        self.rng, self.largest = rng, largest
        self.model = schema.ModelT(version=3, operatorCodes=[], buffers=[schema.BufferT()])
        self.graph = schema.SubGraphT(tensors=[], operators=[])
        self.model.subgraphs = [self.graph]

    def tensor(self, shape, scale=None, zero=0, values=None):
        tensor = schema.TensorT(shape=list(shape), type=schema.TensorType.INT8)
        if scale is not None:
            scales = np.float32(scale).ravel()
            zeros = np.full(len(scales), zero)
            tensor.quantization = schema.QuantizationParametersT(scale=scales, zeroPoint=zeros)
        if values is not None:
            tensor.type = schema.TensorType.INT32 if values.itemsize == 4 else tensor.type
            tensor.buffer = len(self.model.buffers)
            self.model.buffers.append(schema.BufferT(data=values.ravel().view(np.uint8)))
        self.graph.tensors.append(tensor)
        return len(self.graph.tensors) - 1

    def apply(self, kind, inputs, out, options=None):
        code = schema.OperatorCodeT(deprecatedBuiltinCode=kind, builtinCode=kind)
        self.model.operatorCodes.append(code)
        operator = schema.OperatorT(len(self.graph.operators), inputs, [out])
        if options:
            operator.builtinOptions = options
            operator.builtinOptionsType = getattr(
                schema.BuiltinOptions, type(options).__name__[:-1]
            )
        self.graph.operators.append(operator)
        return out

    def shape(self, x):
        return self.graph.tensors[x].shape

    def convolve(self, x, channels, size=(1, 1), strides=(1, 1), dilation=1, relu=True, gain=1):
        _, rows, columns, depth = self.shape(x)
        kernel = self.rng.integers(-self.largest, self.largest + 1, (channels, *size, depth), "i1")
        scales = self.rng.uniform(1, 3, channels) * gain / self.largest / kernel[0].size ** 0.5
        unit = np.float32(scales) * self.graph.tensors[x].quantization.scale
        bias = np.int32(self.rng.normal(0, 0.2, channels) / unit)
        stored = [self.tensor(v.shape, s, 0, v) for v, s in ((kernel, scales), (bias, unit))]
        shape = 1, -(-rows // strides[0]), -(-columns // strides[1]), channels
        out = self.tensor(shape, self.rng.uniform(0.02, 0.04) * gain, -128 if relu else 5)
        options = schema.Conv2DOptionsT(0, strides[1], strides[0], int(relu), dilation)
        return self.apply(Kind.CONV_2D, [x, *stored], out, options)

    def add(self, x, y):
        out = self.tensor(self.shape(x), self.rng.uniform(0.03, 0.06), -128)
        return self.apply(Kind.ADD, [x, y], out, schema.AddOptionsT())

    def rearrange(self, kind, x, argument, shape):
        levels = self.graph.tensors[x].quantization
        out = self.tensor(shape, levels.scale, levels.zeroPoint[0])
        return self.apply(kind, [x, self.tensor([len(argument)], values=np.int32(argument))], out)


def crnn(seed, height=16, width=40, channels=16, size=3, largest=16, **fields):
    """With weights of at most 16, every kernel is narrow."""
    b = Builder(np.random.default_rng(seed), largest)
    b.graph.inputs = [b.tensor((1, height, width, 1), 0.03, -7)]
    x = b.convolve(b.graph.inputs[0], channels, (size, size), (2, 2), relu=seed % 3 > 0)
    x = b.add(x, b.convolve(x, channels, (3, 3)))
    x = b.convolve(x, 20, (3, 3), (2, 1))
    _, rows, steps, depth = b.shape(x)
    x = b.rearrange(Kind.TRANSPOSE, x, (0, 2, 1, 3), (1, steps, rows, depth))
    x = b.rearrange(Kind.RESHAPE, x, *[(1, 1, steps, rows * depth)] * 2)
    x = b.convolve(x, 32)
    x = b.add(x, b.convolve(x, 32, (1, 3), dilation=4))
    x = b.convolve(x, 7, relu=False, gain=4)
    x = b.rearrange(Kind.RESHAPE, x, *[(1, steps, 7)] * 2)
    out = b.tensor((1, steps, 7), 1 / 256, -128)
    b.graph.outputs = [b.apply(Kind.SOFTMAX, [x], out, schema.SoftmaxOptionsT(1.0))]
    spec = ModelSpec("crnn", "012345", 4, 6, height, width, False, "ctc", steps, grey="contrast")
    return ModelFile(replace(spec, **fields), Layout(()), pack(b.model), precision="int8")


def picture(rng, rows, columns, tint=4):
    """BGR, with blotches and grain."""
    coarse = rng.integers(30, 220, (4, 9, 1)) + rng.normal(0, tint, (4, 9, 3))
    smooth = cv2.resize(coarse, (columns, rows), interpolation=cv2.INTER_CUBIC)
    return (smooth + rng.normal(0, 3, smooth.shape)).clip(0, 255).astype(np.uint8)


def lines_for(spec, count):
    rng = np.random.default_rng(0)
    return [picture(rng, spec.height, spec.width)[..., 0].copy() for _ in range(count)]


@given(
    seeds, st.integers(1, 20), st.integers(2, 150), st.sampled_from([4, 16, 24]), st.integers(1, 5)
)
def test_the_network_gives_litert_s_probabilities(cache, seed, height, width, channels, size):
    model = crnn(seed, height, width, channels, size, standardize=seed % 5 > 0)
    network, litert = NativeNetwork.of(model.read_graph, model.spec), PlainReader(model)
    rng = np.random.default_rng(seed)
    for columns in (width, rng.integers(1, width + 1)):
        line = rng.integers(0, 256, (height, columns), np.uint8)
        expected = litert.probabilities(inputs_of([line], model.spec)[0, ..., 0])
        np.testing.assert_array_equal(network.probabilities(line), expected)


@given(seeds, st.integers(0, 9), st.integers(0, 4))
def test_decoding_and_the_search_for_a_usual_length_are_python_s(cache, seed, shortest, more):
    model = crnn(seed, min_length=shortest, max_length=shortest + more)
    ours, plain = NativeReader.of(model), PlainReader(model)
    line = picture(np.random.default_rng(seed), 16, 40)[..., 0]
    assert ours.read_line(line, 0, None) == plain.read_line(line, 0, None)
    assert ours.read_line(line, 3, None) == plain.read_line(line, 3, None)
    found, expected = ours.recount(line, 4), plain.recount(line, 4)
    assert found.text == expected.text
    assert found.confidence == pytest.approx(expected.confidence, rel=1e-6)


@pytest.fixture(scope="module")
def stretching_and_padding(cache):
    models = [crnn(0, 32, 72, stretch=stretch) for stretch in (True, False)]
    return [(model.spec, NativeNetwork.of(model.read_graph, model.spec)) for model in models]


@settings(max_examples=200)
@given(seeds, st.integers(1, 150), st.integers(16, 500), st.sampled_from([0, 4, 12, 40]))
def test_a_picture_is_scaled_as_opencv_scales_it_or_is_left_to_it(
    stretching_and_padding, seed, rows, columns, tint
):
    spec, network = stretching_and_padding[seed % 2]
    image = picture(np.random.default_rng(seed), rows + 2, columns + 1, tint)
    image = (image if tint else image[..., 0].copy())[1:-1, 1:]
    if network.read_pictures([image])[0]:
        expected = scale_line(load_image(image, "contrast"), spec)
        np.testing.assert_array_equal(network.line(0), expected)
    else:
        assert tint


def test_only_ink_that_needs_its_colour_and_odd_arrays_are_left_to_python(cache):
    model = crnn(0)
    network = NativeNetwork.of(model.read_graph, model.spec)
    black, red = (
        cv2.putText(np.full((40, 120, 3), (40, 120, 40), "u1"), "307", (8, 32), 0, 1.2, ink, 2)
        for ink in ((0, 0, 0), (30, 30, 215))
    )
    assert (to_grey(red, "contrast") != to_grey(red, "luma")).any()
    odd = [red, black // 100, black / 255, black[..., ::-1], black[:, :9], black[:0], None]
    taken, *left = network.read_pictures([black, *odd])
    assert taken and not any(left)


def test_a_recognizer_reads_alike_with_and_without_the_kernels(cache, monkeypatch, tmp_path):
    curve = Calibration((0, 0.8, 1), (0, 0.6, 0.99))
    rng = np.random.default_rng(0)
    images = [picture(rng, 30, rng.integers(12, 99), rng.choice([2, 30])) for _ in range(60)]
    cv2.imwrite(str(tmp_path / "a.png"), images[0])
    images += [tmp_path / "a.png", images[1] > 99, images[2][..., 0].copy()]
    confidences = []
    for seed, lengths in (1, (4, 6)), (4, (1, 9)), (5, (1, 3)):
        model = crnn(seed, min_length=lengths[0], max_length=lengths[1])
        fast = Recognizer(model := replace(model, doubt=Doubt(True, curve)))
        with monkeypatch.context() as patch:
            patch.setenv(library.VARIABLE, "off")
            plain = Recognizer(model)
        assert (type(fast.reader), type(plain.reader)) == (NativeReader, PlainReader)
        found, expected = fast.read_many(images, workers=3), list(map(plain.read, images))
        assert found == list(map(fast.read, images))
        assert [one.text for one in found] == [one.text for one in expected]
        confidences += (own := [one.confidence for one in found])
        assert own == pytest.approx([one.confidence for one in expected])
    assert min(confidences) < 0.2 and max(confidences) > 0.6


def test_compress_narrows_the_kernels_changes_little_and_keeps_zeros(cache, monkeypatch):
    wide = crnn(1, largest=127)
    assert layout_of(wide.read_graph, wide.spec) is None
    assert type(Recognizer(wide).reader) is PlainReader
    inputs = inputs_of(lines := lines_for(wide.spec, 80), wide.spec)
    monkeypatch.setattr("fedocr.release.compress.convert_apart", lambda *_: wide)
    source = replace(wide, weights=np.zeros(0), precision="float32")
    calibration = Lines.of(((line, "0") for line in lines[:60]), wide.spec.height)
    narrow = compress(source, "int8", 0, calibration).read_graph
    assert layout_of(narrow, wide.spec)
    before, after = ([Graph(g)(x[None])[0] for x in inputs[60:]] for g in (wide.read_graph, narrow))
    assert np.abs(np.subtract(before, after)).mean() < 0.01
    for old, new in zip(kernels(wide.read_graph), kernels(narrow), strict=True):
        assert not new[old == 0].any()


@settings(max_examples=60)
@given(seeds)
def test_an_altered_graph_is_refused_or_reads_within_its_memory(seed):
    model, rng = crnn(1), np.random.default_rng(seed)
    altered = unpack(model.read_graph)
    (graph,) = altered.subgraphs
    operator = graph.operators[rng.integers(len(graph.operators))]
    if seed % 2 and isinstance(operator.builtinOptions, schema.Conv2DOptionsT):
        name = rng.choice(["strideH", "strideW", "dilationHFactor", "dilationWFactor", "padding"])
        setattr(operator.builtinOptions, name, int(rng.choice([-1, 0, 1, 3, 100])))
    else:
        operator.inputs[rng.integers(len(operator.inputs))] = rng.integers(-1, len(graph.tensors))
    if not (layout := layout_of(pack(altered), model.spec)):
        return
    for layer in layout.layers:
        reach = [0, layer.out.column - 1]
        if layer.groups:
            taps = (ctypes.c_int32 * (4 * layer.groups)).from_address(layer.taps)
            reach = [min(taps), max(taps) + 3]
        last = (layer.rows - 1) * layer.source.row + (layer.columns - 1) * layer.source.column
        assert 0 <= layer.source.start + reach[0] <= layer.source.start + last + reach[1]
        assert layer.source.start + last + reach[1] < len(layout.memory)


def test_a_damaged_int8_graph_is_reported(cache, tmp_path):
    model = crnn(0)
    replace(model, read_graph=model.read_graph[:500]).save(tmp_path / "cut.fedocr")
    with pytest.raises(UserError, match="is damaged"):
        Recognizer.load(tmp_path / "cut.fedocr")


def test_the_cache_is_used_only_if_it_is_whole_and_private(cache, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")

    def loads(name, mode=0o700, length=None):
        folder = shutil.copytree(cache / "kernels", tmp_path / name / "kernels")
        folder.chmod(mode)
        (path,) = folder.iterdir()
        path.write_bytes(path.read_bytes()[:length])
        monkeypatch.setenv("FEDOCR_CACHE", str(folder.parent))
        return type(Recognizer(crnn(0)).reader) is NativeReader

    assert loads("whole") and not loads("cut", length=5000) and not loads("open", 0o777)


def test_read_many_goes_through_a_subclass_s_read(cache):
    class Marking(Recognizer):
        def read(self, image):
            return replace(super().read(image), text="marked")

    images = [picture(np.random.default_rng(0), 30, 90)] * 48
    assert [r.text for r in Marking(crnn(0)).read_many(images, workers=2)] == ["marked"] * 48


def test_read_many_uses_threads_for_a_list_and_names_the_first_bad_image(monkeypatch):
    recognizer, threads = Recognizer.load("digits"), set()
    rng, read = np.random.default_rng(0), Recognizer.read
    images = [picture(rng, 30, 90) for _ in range(48)]
    expected = list(map(recognizer.read, images))
    both = threading.Barrier(2, timeout=60)

    def meeting(self, image):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            both.wait()
        return read(self, image)

    with monkeypatch.context() as patch:
        patch.setattr(Recognizer, "read", meeting)
        assert recognizer.read_many(images, workers=2) == expected
    with pytest.raises(UserError, match=r"images\[15\]: .*gone.png"):
        recognizer.read_many([*images[:15], "gone.png", b"", *images], workers=3)
    with pytest.raises(UserError, match="workers"):
        recognizer.read_many(images, workers=0)

    def camera(frame):
        for image in images:
            frame[:] = image
            yield frame

    assert recognizer.read_many(camera(images[0].copy()), workers=2) == expected
