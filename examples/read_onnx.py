"""Usage: python read_onnx.py reader.onnx IMAGE..., after pip install onnxruntime opencv-python."""

import json
import sys
from itertools import groupby
from pathlib import Path

import cv2
import onnxruntime

about = json.loads(Path(sys.argv[1]).with_suffix(".json").read_text())
session = onnxruntime.InferenceSession(sys.argv[1])
for path in sys.argv[2:]:
    classes = session.run(None, {"image": cv2.imread(path, cv2.IMREAD_GRAYSCALE)})[0].argmax(1)
    if about["coding"] == "ctc":
        classes = [best for best, _ in groupby(classes)]
    print("".join(about["alphabet"][best - 1] for best in classes if best))
