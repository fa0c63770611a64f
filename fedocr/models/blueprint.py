"""What TensorFlow makes of a spec, made once and cached. A run that finds all it needs there never
loads TensorFlow, which takes longer and more memory than most simulations do.
"""

import io
import json
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fedocr.core.cache import Cache, key_of
from fedocr.core.spec import Layout, ModelSpec
from fedocr.core.terminal import note
from fedocr.models import family_of
from fedocr.runtime.derived import derived_arrays
from fedocr.runtime.modelfile import BOX, ModelFile
from fedocr.runtime.network import LiteRtNetwork
from fedocr.training.reweight import agrees, patched

if TYPE_CHECKING:
    from fedocr.models.keras_network import KerasNetwork

GRAPHS = Cache("graphs", "graphs", b"fedocr graphs 1\n", "FEDOCR_GRAPH_CACHE")
Members = dict[str, bytes]
RECENT = 16
_recent: dict[str, Members] = {}
"""For the runs of a sweep, also where there is no cache folder."""


class Blueprint:
    """Nothing that it caches follows from anyone's lines, but for the sizes of its tensors."""

    def __init__(self, spec: ModelSpec, seed: int = 0) -> None:
        self.spec, self.seed, self.family = spec, seed, family_of(spec.model)

    @cached_property
    def keras(self) -> "KerasNetwork":
        from fedocr.models.keras_network import KerasNetwork

        return KerasNetwork(self.spec, self.seed)

    @cached_property
    def layout(self) -> Layout:
        made = self._cached("layout", lambda: {"json": _json(self.keras.layout.to_json())})
        return Layout.from_json(json.loads(made["json"]))

    @cached_property
    def initial_weights(self) -> np.ndarray:
        def make() -> Members:
            return {"weights": self.keras.initial_weights.tobytes()}

        return np.frombuffer(self._cached(f"seed {self.seed}", make)["weights"], np.float32).copy()

    @cached_property
    def training_graphs(self) -> Members:
        """Empty if this model has none."""

        def make() -> Members:
            from fedocr.models.export import training_graphs

            return training_graphs(self.keras)

        return self._cached("training", make)

    @cached_property
    def line_graph(self) -> bytes:
        def make() -> Members:
            from fedocr.models.export import line_graph

            return {"line": line_graph(self.keras)}

        return self._cached("line", make)["line"]

    @cached_property
    def template(self) -> ModelFile:
        """An untrained model, without training graphs. The converter merges equal tensors and
        drops zero ones. Here every value is distinct, so each weight's place can be found again.
        """

        def make() -> Members:
            from fedocr.models.export import model_file

            jitter = np.random.default_rng(0).uniform(0.001, 0.01, self.layout.size)
            jitter[self.layout.mask("fixed")] = 0
            start = Blueprint(self.spec) if self.seed else self
            weights = (start.initial_weights + jitter).astype(np.float32)
            model = model_file(self.keras, weights)
            graphs = {"read": model.read_graph, "step": model.step_graph}
            return graphs | {"weights": weights.tobytes()}

        made = self._cached("template", make)
        weights = np.frombuffer(made["weights"], np.float32).copy()
        return ModelFile(
            self.spec,
            self.layout,
            made["read"],
            weights,
            precision=self.family.precision(self.spec),
            step_graph=made["step"],
            arrays=derived_arrays(self.spec, self.layout, weights),
        )

    def export(self, weights: np.ndarray, graphs: Members, inputs: np.ndarray) -> ModelFile:
        """Held to the network that was trained, on these inputs."""
        folds = self.layout.mask("statistic", "fixed", "latent").any()
        if graphs and not folds and self.spec.coding in ("slots", "ctc", BOX):
            note("Exporting the model, and checking it.")
            graph = patched(self.template, weights)
            if agrees(graph, weights, LiteRtNetwork(self.spec, self.layout, graphs), inputs):
                return ModelFile(
                    self.spec, self.layout, graph, weights, graphs, self.template.precision
                )
        from fedocr.models.export import export_locator, export_model

        export = export_locator if self.spec.coding == BOX else export_model
        return export(self.keras, weights, graphs, inputs)

    def _cached(self, what: str, make: Callable[[], Members]) -> Members:
        if not type(self.family).__module__.startswith("fedocr."):  # Its code may change unseen.
            return make()
        key = key_of([what, replace(self.spec, grey="luma")])
        if (members := _recent.pop(key, None)) is None:
            if (content := GRAPHS.load(key)) is not None:
                with np.load(io.BytesIO(content)) as stored:
                    members = {name: stored[name].tobytes() for name in stored.files}
            else:
                members = make()
                GRAPHS.save(key, _packed(members))
        _recent[key] = members
        for old in list(_recent)[:-RECENT]:
            del _recent[old]
        return members


def _json(value: object) -> bytes:
    return json.dumps(value).encode()


def _packed(members: Members) -> bytes:
    stream = io.BytesIO()
    arrays = {name: np.frombuffer(content, np.uint8) for name, content in members.items()}
    np.savez(stream, allow_pickle=False, **arrays)
    return stream.getvalue()
