"""The usual way to use Keras under Flower: build, compile and fit a model for each message.

It copies the model, the lines and the steps of a finished fedocr run. It does not augment.
"""

from functools import cache
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from fedocr.core.preprocess import standardize_batch, to_pixels
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.models import family_of
from fedocr.models.backend import keras
from fedocr.run.recipe import load_recipe
from fedocr.runtime.coding import coding_for
from fedocr.runtime.modelfile import ModelFile

client = ClientApp()
server = ServerApp()


@cache
def copied(run: str) -> tuple:
    recipe = load_recipe(Path(run, "recipe.toml"), {})
    return recipe, ModelFile.load(Path(run, "model.fedocr")).spec, read_labels(recipe.data)


@client.train()
def train(message: Message, context: Context) -> Message:
    keras.backend.clear_session()
    recipe, spec, samples = copied(context.run_config["run"])
    own = samples[context.node_config["partition-id"] :: recipe.clients]
    drawn = np.random.default_rng().integers(len(own), size=recipe.local_steps * recipe.batch_size)
    lines = Lines.load([own[index] for index in drawn], spec)
    inputs = standardize_batch(np.stack([to_pixels(line, spec) for line in lines]))
    model = family_of(spec.model).build(spec)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(recipe.learning_rate), loss)
    model.set_weights(message.content["arrays"].to_numpy_ndarrays())
    model.fit(inputs, coding_for(spec).encode(lines.texts), recipe.batch_size, verbose=0)
    metrics = MetricRecord({"num-examples": len(own)})
    content = RecordDict({"arrays": ArrayRecord(model.get_weights()), "metrics": metrics})
    return Message(content, reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    recipe, spec, _ = copied(context.run_config["run"])

    def count_replies(replies: list[RecordDict], _: str) -> MetricRecord:
        """`flwr run` exits with 0 whatever happens, so this file is the sign of success."""
        with Path(context.run_config["run"], "stock-replies").open("a") as file:
            print(len(replies), file=file)
        return MetricRecord()

    strategy = FedAvg(
        fraction_train=recipe.clients_per_round / recipe.clients,
        fraction_evaluate=0,
        min_available_nodes=recipe.clients,
        min_train_nodes=recipe.clients_per_round,
        train_metrics_aggr_fn=count_replies,
    )
    weights = ArrayRecord(family_of(spec.model).build(spec).get_weights())
    strategy.start(grid, weights, recipe.rounds)
