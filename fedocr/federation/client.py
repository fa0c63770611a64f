"""The ClientApp: the same in a simulation and on a device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable, Mod

from fedocr.data.lines import Lines
from fedocr.federation.steps import sums as steps
from fedocr.federation.steps.compression import Upload
from fedocr.federation.steps.masking import client as secure
from fedocr.federation.steps.masking import messages
from fedocr.federation.wire.messages import Invalid, Request, Tally, Update, refusal
from fedocr.runtime.network import Network
from fedocr.tasks.text.device.evaluation import read_lines
from fedocr.training.local import train_locally


@dataclass(frozen=True)
class Site:
    """What a client has: a network of its own, and lines that never leave."""

    network: Network
    train: Lines
    held_out: Lines
    tamper: Callable[[Update], Update] | None = None
    """A last change to the update, after clipping and before masking."""


def make_client_app(site_of: Callable[[Context], Site], mods: Sequence[Mod] = ()) -> ClientApp:
    """`mods` wrap every message, outermost first."""
    app = ClientApp(mods=[*mods, _refuse_invalid])

    @app.train()
    def train(message: Message, context: Context) -> Message:
        site = site_of(context)
        layout = site.network.layout
        request = Request.parse(message.content, layout.size)
        if request.settings is None:
            raise Invalid("the request has no training settings")
        masking = messages.is_secure(message.content)
        mask = secure.masker(message.content, context) if masking else None
        weights, loss = train_locally(
            site.network, request.weights, site.train, request.settings, request.mask
        )
        update = Update(weights - request.weights, len(site.train), loss)
        update = steps.bounded(update, request, layout)
        if site.tamper:
            update = site.tamper(update)
        if mask is None:
            content = Upload.of(request, layout).content(update, request, context.state)
            return Message(content, reply_to=message)
        summand = steps.summand(update, request, layout)
        return Message(mask(summand, steps.summand_coding(request, layout)), reply_to=message)

    @app.evaluate()
    def evaluate(message: Message, context: Context) -> Message:
        site = site_of(context)
        request = Request.parse(message.content, site.network.layout.size)
        readings = read_lines(site.network, request.weights, site.held_out)
        right = sum(r.text == text for r, text in zip(readings, site.held_out.texts, strict=True))
        return Message(Tally(len(readings), right).content(), reply_to=message)

    secure.add_steps(app)
    return app


def _refuse_invalid(message: Message, context: Context, inner: ClientAppCallable) -> Message:
    try:
        return inner(message, context)
    except Invalid as error:
        return refusal(message, f"invalid request: {error}")
