"""Every internal name that these tests need, of fedocr and of Flower. Repoint them here."""

from flwr.common.serde import recorddict_from_proto
from flwr.proto.recorddict_pb2 import RecordDict

from fedocr.cli.app import app
from fedocr.deploy.gateway import ROUTES
from fedocr.federation.flower_internals import assume_identity
from fedocr.federation.strategies import STRATEGIES
from fedocr.models import PRESETS
from fedocr.options import Stickers
from fedocr.recipe import Recipe

__all__ = [
    "PRESETS",
    "ROUTES",
    "STRATEGIES",
    "Recipe",
    "Stickers",
    "app",
    "assume_identity",
    "parse",
]


def parse(serialized):
    return recorddict_from_proto(RecordDict.FromString(serialized))
