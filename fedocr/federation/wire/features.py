"""The wire's version: names for all that a request can ask, and those that the release knows.

A name is a path through the request, such as `train/settings/optimizer/muon`. Names come from the
message itself, so nothing that is added to a request can be left out of them.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress

from flwr.app import ConfigRecord, RecordDict

from fedocr.federation.wire.invalid import Invalid

FEATURES = "query.features"
"""The message that asks a device what it knows. A released one refuses it."""
IDLE = "site/idle"
"""A device lists this among its features while it has no lines to train on."""
NO_LINES = "the site has no lines to train on"
"""And this is why it then refuses to."""
GRAPH = "graph"
"""The record in which a real server names the training graph."""
MAX_NAME = 80
FREE_TEXTS = {"train/settings/pattern"}
"""Settings whose values are no choices, and so have no names."""


def under(parent: str, names: str | Collection[str]) -> set[str]:
    children = names.split() if isinstance(names, str) else names
    return {parent, *(f"{parent}/{name}" for name in children)}


RELEASED = frozenset().union(
    under("train", "round weights mask clip private share"),
    under("train/compression", "int8 topk sign"),
    under("train/secure", "dealers boxes"),
    under("train/settings", "steps batch_size learning_rate weight_decay proximal_mu sam seed"),
    under("train/settings", "adversarial adversarial_steps"),
    under("train/settings/optimizer", "muon adam sgd"),
    under("train/settings/quantize", "int8 binary"),
    under("train/settings/augment", "warp height_crop tia elastic stroke shade gamma"),
    under("train/settings/augment", "invert cutout scratch blur noise motion_blur no_text"),
    under("evaluate", "round weights mask"),
    under("query.install", "round weights mask"),
    under("query.secure_keys", "secure"),
    under("query.secure_shares", "secure secure/cohort secure/threshold secure/keys"),
    under("query.secure_unmask", "secure secure/survivors"),
)
"""What fedocr 0.1 understands. It would ignore most other names without a word. Never edit it."""


def needs(kind: str, content: RecordDict) -> set[str]:
    """All that a device must know to understand this request."""
    tree: dict[str, object] = {name: dict(r) for name, r in content.items() if name != GRAPH}
    fields = tree.pop("request", {})
    assert isinstance(fields, dict)
    if isinstance(fields.get("settings"), str):
        with suppress(ValueError, RecursionError):  # Its text is then a name that nobody knows.
            fields["settings"] = json.loads(fields["settings"])
    return {*_names(kind, tree), *_names(kind, fields)}


def _names(path: str, value: object) -> Iterator[str]:
    yield path
    if isinstance(value, str) and path not in FREE_TEXTS:
        yield f"{path}/{value[:MAX_NAME]}"
    elif isinstance(value, Mapping) and path.count("/") < 4:
        for key, inner in value.items():
            yield from _names(f"{path}/{key[:MAX_NAME]}", inner)


def outermost(names: Collection[str]) -> list[str]:
    """Without those that lie within another."""
    return sorted(name for name in names if name.rpartition("/")[0] not in names)


def require_known(asked: set[str], known: frozenset[str]) -> None:
    if unknown := outermost(asked - known):
        parent = unknown[0].rpartition("/")[0]
        beside = sorted(n.rpartition("/")[2] for n in known if n.rpartition("/")[0] == parent)
        raise Invalid(
            f"this device does not know {', '.join(unknown[:5])}. Upgrade its fedocr. "
            f"In {parent or 'kinds of request'} it knows: {', '.join(beside) or 'nothing more'}"
        )


def features_content(known: frozenset[str]) -> RecordDict:
    return RecordDict({"features": ConfigRecord({"known": sorted(known)})})


def parse_features(content: RecordDict) -> frozenset[str]:
    known = content.config_records.get("features", ConfigRecord()).get("known")
    if not isinstance(known, list):
        raise Invalid("it lists no features")
    return frozenset(map(str, known))


def name_graph(
    content: RecordDict, graph: str, is_released: bool, released_name: str | None = None
) -> None:
    """A released device refuses a request without `hash`, should a newer one ever reach it. It
    knows a model whose graphs it cannot see by another name.
    """
    names = {"hash": released_name or graph} if is_released else {}
    if graph not in names.values():
        names["training_hash"] = graph
    content[GRAPH] = ConfigRecord({**names})


def named_graph(content: RecordDict) -> object:
    record = content.config_records.get(GRAPH, ConfigRecord())
    known = frozenset(under(GRAPH, "hash training_hash"))
    require_known(under(GRAPH, [key[:MAX_NAME] for key in record]), known)
    return record.get("training_hash") or record.get("hash")
