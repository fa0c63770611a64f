"""From a camera to readings, as JSON Lines. It takes up each new model that the client stores.

    /opt/fedocr/bin/python clients/camera.py /var/lib/fedocr/site/model.fedocr \\
        --crop 210,300,400,90 --doubtful /var/lib/fedocr/lines/to-label
"""

import argparse
import json
import subprocess
import sys
import time
from datetime import datetime
from itertools import count
from pathlib import Path

import cv2
import numpy as np

from fedocr import Recognizer, UserError
from fedocr.files import write_atomic

STILL = "rpicam-still --nopreview --timeout 1000 --width 1280 --height 960 --output -"
MAX_DOUBTFUL = 1000


def capture(camera: str) -> np.ndarray:
    if camera == "pi":
        jpeg = subprocess.run(STILL.split(), capture_output=True, check=True).stdout
        frame = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR)
    elif camera.isdecimal():
        device = cv2.VideoCapture(int(camera))  # Opened each time, or it gives a buffered frame.
        frames = [device.read()[1] for _ in range(5)]  # The first ones set the exposure.
        device.release()
        frame = frames[-1]
    else:
        frame = cv2.imread(camera)
    if frame is None:
        raise UserError(f"no picture from {camera}. Check --camera.")
    return frame


def crop(frame: np.ndarray, box: list[int] | None) -> np.ndarray:
    if box is None:
        return frame
    x, y, width, height = box
    if x + width > frame.shape[1] or y + height > frame.shape[0]:
        raise UserError(f"--crop leaves the picture, which is {frame.shape[1]}x{frame.shape[0]}.")
    return frame[y : y + height, x : x + width]


def rectangle(text: str) -> list[int]:
    numbers = [int(part) for part in text.split(",")]
    if len(numbers) != 4 or min(numbers) < 0 or min(numbers[2:]) == 0:
        raise ValueError(text)
    return numbers


def watch(options: argparse.Namespace) -> None:
    loaded = None
    for number in count(1):
        if (version := options.model.stat().st_mtime_ns) != loaded:
            recognizer, loaded = Recognizer.load(options.model), version
        line, now = crop(capture(options.camera), options.crop), datetime.now().astimezone()
        reading = recognizer.read(line)
        found = {"time": now.isoformat(timespec="seconds"), "text": reading.text}
        print(json.dumps(found | {"confidence": reading.confidence}), flush=True)
        folder = options.doubtful
        if folder and reading.confidence < 0.9 and len(list(folder.glob("*"))) < MAX_DOUBTFUL:
            picture = cv2.imencode(".png", line)[1].tobytes()
            write_atomic(folder / f"{now:%Y%m%d-%H%M%S-%f}.png", picture)
        if number == options.count:
            return
        time.sleep(options.every)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", type=Path)
    parser.add_argument("--camera", default="pi", help="pi, a USB camera's number, or an image")
    parser.add_argument("--crop", type=rectangle, metavar="X,Y,W,H", help="where the line is")
    parser.add_argument("--every", type=float, default=60, help="seconds between pictures")
    parser.add_argument("--count", type=int, help="stop after this many")
    parser.add_argument("--doubtful", type=Path, help="keep up to 1,000 doubtful lines here")
    try:
        watch(parser.parse_args())
    except (UserError, OSError, subprocess.CalledProcessError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
