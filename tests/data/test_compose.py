from collections import Counter

import cv2
import numpy as np
import pytest

from fedocr.core.errors import UserError
from fedocr.core.images import load_image
from fedocr.core.sample import Sample
from fedocr.data.compose import compose_lines
from fedocr.data.labels import read_labels, write_labels


@pytest.fixture
def characters(tmp_path):
    """Each is a dot whose shade tells its group (tens) and its digit (units)."""
    samples = []
    for group in (1, 2, 3):
        for digit in range(group + 1):
            file = str(tmp_path / f"{group}{digit}.png")
            cv2.imwrite(file, np.pad(np.uint8([[10 * group + digit]]), 3))
            samples.append(Sample(file, str(digit), str(group)))
    return samples


def spelled(image):
    return [str(shade) for shade in image[image > 0]]


def test_lines_show_their_text_from_one_group_and_groups_take_turns(characters):
    lines = list(compose_lines(characters, 30, (2, 5), spacing=1.0))
    for image, text, group in lines:
        assert spelled(image) == [group + char for char in text]
        assert 7 * len(text) <= image.shape[1] <= 14 * len(text)
    assert Counter(group for *_, group in lines) == {"1": 10, "2": 10, "3": 10}
    assert {len(text) for _, text, _ in lines} == {2, 3, 4, 5}
    again = compose_lines(characters, 30, (2, 5), spacing=1.0)
    assert all(np.array_equal(a[0], b[0]) for a, b in zip(lines, again, strict=True))


def test_groups_can_be_ignored(characters):
    [(image, text, group)] = compose_lines(characters, 1, ignore_groups=True)
    assert (len(text), image.shape, group) == (8, (7, 56), None)
    assert len({shade[0] for shade in spelled(image)}) > 1


def test_longer_labels_are_refused_by_line():
    with pytest.raises(UserError, match="a.csv:2: .*not one character"):
        compose_lines([Sample("a.png", "12", origin="a.csv:2")], 1)


def test_the_command(cli, characters, tmp_path):
    write_labels(tmp_path / "labels.csv", characters)
    arguments = ("data", "compose", tmp_path, "--count", 4, "--out", tmp_path / "lines")
    cli(*arguments)
    lines = read_labels(tmp_path / "lines")
    assert len(lines) == 4
    assert spelled(load_image(lines[0])) == [lines[0].group + char for char in lines[0].text]
    assert "--overwrite" in cli(*arguments, status=2).stderr


def test_a_folder_for_each_character_in_a_training_and_a_testing_part(cli, tmp_path):
    for part, shade in (("training_data", 100), ("testing_data", 200)):
        for index, char in enumerate("09AZ"):
            (folder := tmp_path / "data" / part / char).mkdir(parents=True)
            image = np.pad(np.uint8([[shade + index]]), [(3, 3), (2, 2 + index)])
            cv2.imwrite(str(folder / "1.png"), image)
    for source, shade in (("data", 100), ("data/testing_data", 200)):
        cli("data", "compose", source, "--count", 5, "--out", shade, cwd=tmp_path)
        lines = read_labels(tmp_path / str(shade))
        assert {char for line in lines for char in line.text} == set("09AZ")
        for line in lines:
            assert spelled(load_image(line)) == [str(shade + "09AZ".index(c)) for c in line.text]
