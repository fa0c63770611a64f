"""Every internal name that these tests need, of fedocr and of Flower. Repoint them here."""

from flwr.common.serde import recorddict_from_proto
from flwr.proto.recorddict_pb2 import RecordDict

from fedocr.cli.app import app
from fedocr.data.options import Stickers
from fedocr.deploy.server.gateway import ROUTES
from fedocr.federation.server.strategies import STRATEGIES
from fedocr.federation.wire.flower_internals import assume_identity
from fedocr.models import PRESETS
from fedocr.run.recipe import Recipe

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
