"""How a site insists on secure aggregation."""

from flwr.app import Context, Message
from flwr.clientapp.typing import ClientAppCallable, Mod

from fedocr.federation.steps.masking import messages
from fedocr.federation.wire.messages import refusal


def demand_secure_aggregation(least_cohort: int = messages.MIN_COHORT) -> Mod:
    """A mod that lets an update leave only masked, for a sum of at least `least_cohort` clients.

    It checks the threshold, since the later steps refuse to go on with fewer clients than that.
    """

    def guard(message: Message, context: Context, inner: ClientAppCallable) -> Message:
        kind = message.metadata.message_type
        if kind.partition(".")[0] == "train" and not messages.is_secure(message.content):
            return refusal(message, "this site's policy demands --secure-aggregation")
        if kind == messages.SHARES:
            threshold = messages.field(message.content, "threshold")
            if not isinstance(threshold, int) or threshold < least_cohort:
                reason = f"this site's policy demands a cohort of at least {least_cohort}"
                return refusal(message, reason)
        reply = inner(message, context)
        if kind == messages.KEYS and reply.has_content():
            reply.content.config_records[messages.RECORD]["least_cohort"] = least_cohort
        return reply

    return guard
