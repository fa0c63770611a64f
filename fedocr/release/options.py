"""Settings for compression, robustness and the release gate."""

from fedocr.options import Options


class ReleaseOptions(Options):
    pass
