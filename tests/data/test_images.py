import io
import struct
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from fedocr.core.decoding import from_pillow
from fedocr.core.errors import UserError
from fedocr.core.images import find_images, load_image
from fedocr.core.plain_png import plain_png
from fedocr.core.sample import Sample

INK = np.zeros((16, 48), bool)
INK[:8, :16] = True
GREY = np.where(INK, 20, 230).astype(np.uint8)


def assert_close(image, expected, tolerance=0):
    assert image.dtype == np.uint8 and image.shape == expected.shape
    assert np.abs(image.astype(int) - expected).max() <= tolerance


@pytest.mark.parametrize(
    "kind",
    [
        "L.png",
        "P.png",
        "LA.png",
        "RGBA.png",
        "RGB.bmp",
        "CMYK.jpg",
        "CMYK.tif",
        "RGB.webp",
        "P.gif",
    ],
)
def test_image_kinds(tmp_path, kind):
    file = tmp_path / f"图 {kind}"
    Image.fromarray(GREY).convert(kind.partition(".")[0]).save(file, lossless=True)
    assert_close(load_image(file), GREY, 3)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_sixteen_bit_files(tmp_path, suffix):
    Image.fromarray(GREY.astype(np.uint16) * 257).save(tmp_path / f"a.{suffix}")
    assert_close(load_image(tmp_path / f"a.{suffix}"), GREY)


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_exif_rotation(tmp_path, suffix):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(tmp_path / f"a.{suffix}", exif=exif)
    assert_close(load_image(tmp_path / f"a.{suffix}"), GREY, 3)


@pytest.mark.parametrize("shade", [0, 255])
def test_text_on_transparency_stays_visible(tmp_path, shade):
    pixels = np.dstack([np.full((*INK.shape, 3), shade), INK * 255]).astype(np.uint8)
    Image.fromarray(pixels).save(tmp_path / "a.png")
    for source in (pixels, tmp_path / "a.png"):
        assert_close(load_image(source), np.where(INK, shade, 255 - shade))


def test_transparent_corners_take_the_papers_shade():
    pixels = cv2.cvtColor(GREY, cv2.COLOR_GRAY2BGRA)
    pixels[-4:, -4:] = 0
    assert_close(load_image(pixels), GREY)


def test_a_file_and_its_opencv_array_agree(tmp_path):
    file = str(tmp_path / "a.png")
    cv2.imwrite(file, np.random.default_rng(0).integers(0, 256, (9, 20, 3), np.uint8))
    assert_close(load_image(file), load_image(cv2.imread(file)))


@pytest.mark.parametrize(
    "array",
    [
        GREY[..., None],
        np.dstack([GREY] * 3)[..., ::-1],
        np.dstack([GREY] * 3).astype(np.uint16) * 257,
        GREY.astype(np.uint16) * 16,
        GREY.astype(np.int64),
        GREY.astype(np.float32),
        GREY / 255,
    ],
)
def test_arrays(array):
    assert_close(load_image(array), GREY, 1)


@pytest.mark.parametrize(
    "source", [None, np.zeros((0, 4)), np.zeros(5), np.zeros((3, 9, 9)), np.full((2, 2), np.nan)]
)
def test_what_is_not_an_image_is_refused(source):
    with pytest.raises(UserError):
        load_image(source)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".webp", ".tif"])
def test_truncated_and_missing_images_are_reported_by_line(tmp_path, suffix):
    file = tmp_path / f"a{suffix}"
    sample = Sample(str(file), "1", origin="labels.csv:7")
    with pytest.raises(UserError, match=r"labels.csv:7: .*a\..*does not exist"):
        load_image(sample)
    noise = np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)
    content = cv2.imencode(suffix, noise)[1].tobytes()
    file.write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(UserError, match="labels.csv:7: .*truncated"):
        load_image(sample)


@pytest.mark.parametrize("side", [8000, 100_000])
def test_the_pixel_limit_applies_before_decoding(tmp_path, side):
    content = bytearray(cv2.imencode(".png", GREY)[1])
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(UserError, match="limit of 50,000,000 pixels"):
        load_image(tmp_path / "a.png")


def test_finding_images(tmp_path):
    for name in ("b.JPG", "a/1.png", "a/._1.png", ".git/2.png", "notes.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/loop").symlink_to(tmp_path)
    found = find_images([tmp_path, tmp_path / "named.dat"])
    assert list(found) == [tmp_path / name for name in ("a/1.png", "b.JPG", "named.dat")]


@given(st.integers(1, 40), st.integers(1, 90), st.sampled_from(["L", "RGB"]), st.integers(0, 2**32))
def test_a_plain_png_is_read_as_pillow_reads_it(height, width, mode, seed):
    pixels = np.random.default_rng(seed).integers(256, size=(height, width, 3), dtype=np.uint8)
    image, stream = Image.fromarray(pixels).convert(mode), io.BytesIO()
    image.save(stream, "PNG")
    content = stream.getvalue()
    assert np.array_equal(plain_png(io.BytesIO(content), content[:32]), from_pillow(image))
    place = seed % len(content)
    for damaged in (
        content[:place],
        content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :],
    ):
        assert plain_png(io.BytesIO(damaged), damaged[:32]) is None
