"""What goes wrong with simulated clients, as Flower mods."""

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp.typing import ClientAppCallable, Mod

from fedocr.federation.protocol import refusal
from fedocr.recipe import Recipe


def simulated_faults(recipe: Recipe) -> list[Mod]:
    def drop_out(message: Message, context: Context, inner: ClientAppCallable) -> Message:
        key = [recipe.seed, 9, int(message.metadata.group_id), context.node_id]
        training = message.metadata.message_type == "train"
        if training and np.random.default_rng(key).random() < recipe.dropout:
            return refusal(message, "dropped out")
        return inner(message, context)

    return [drop_out] if recipe.dropout else []
