"""The ClientApp: the same in a simulation and on a device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable, Mod

from fedocr.data.lines import Lines
from fedocr.federation.protocol import Invalid, Request, Tally, Update, refusal
from fedocr.runtime.network import Network
from fedocr.training.evaluation import read_lines
from fedocr.training.local import train_locally


@dataclass(frozen=True)
class Site:
    """What a client has: a network of its own, and lines that never leave."""

    network: Network
    train: Lines
    held_out: Lines


def make_client_app(site_of: Callable[[Context], Site], mods: Sequence[Mod] = ()) -> ClientApp:
    """`mods` wrap every message, outermost first."""
    app = ClientApp(mods=[*mods, _refuse_invalid])

    @app.train()
    def train(message: Message, context: Context) -> Message:
        site = site_of(context)
        request = Request.parse(message.content, site.network.layout.size)
        if request.settings is None:
            raise Invalid("the request has no training settings")
        weights, loss = train_locally(
            site.network, request.weights, site.train, request.settings, request.mask
        )
        update = Update(weights - request.weights, len(site.train), loss)
        return Message(update.content(request.mask), reply_to=message)

    @app.evaluate()
    def evaluate(message: Message, context: Context) -> Message:
        site = site_of(context)
        request = Request.parse(message.content, site.network.layout.size)
        readings = read_lines(site.network, request.weights, site.held_out)
        right = sum(r.text == text for r, text in zip(readings, site.held_out.texts, strict=True))
        return Message(Tally(len(readings), right).content(), reply_to=message)

    return app


def _refuse_invalid(message: Message, context: Context, inner: ClientAppCallable) -> Message:
    try:
        return inner(message, context)
    except Invalid as error:
        return refusal(message, f"invalid request: {error}")
