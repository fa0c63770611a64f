"""A small picture of a frame, with the box that the locator found."""

import base64

import cv2
import numpy as np

SIDE = 320
ORANGE = (22, 115, 249)


def frame_picture(frame: np.ndarray, box: tuple[float, ...] | None) -> str:
    """A data URL. The dot is the text's top left."""
    scale = SIDE / max(frame.shape)
    size = [max(round(side * scale), 1) for side in frame.shape[::-1]]
    picture = cv2.resize(frame, size, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(picture, cv2.COLOR_GRAY2BGR)
    if box:
        corners = np.rint(np.reshape(box, (4, 2)) * scale).astype(np.int32)
        cv2.polylines(picture, [corners], True, ORANGE, 2, cv2.LINE_AA)
        cv2.circle(picture, corners[0].tolist(), 4, ORANGE, -1, cv2.LINE_AA)
    content = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 80])[1].tobytes()
    return "data:image/jpeg;base64," + base64.b64encode(content).decode()
