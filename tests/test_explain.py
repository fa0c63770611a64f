import subprocess
import sys

import cv2
import numpy as np

from fedocr import Recognizer
from fedocr.core.images import load_image
from fedocr.explain import explain


def test_without_tensorflow_a_geotrnet_is_drawn_without_its_insides(trained, digit_lines, tmp_path):
    model, image, out = trained / "model.fedocr", digit_lines / "test0.png", tmp_path / "why.png"
    program = (
        "import sys; sys.modules.update(tensorflow=None, keras=None)\n"
        "from fedocr.cli import main; main()"
    )
    command = [sys.executable, "-c", program, "explain", model, image, "--out", out]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    reading, picture = explain(Recognizer.load(model), load_image(image))
    assert done.stdout.split("\t")[1] == reading.text
    whole = cv2.imdecode(np.frombuffer(picture, np.uint8), cv2.IMREAD_COLOR)
    assert len(whole) > 1.5 * len(cv2.imread(str(out)))
