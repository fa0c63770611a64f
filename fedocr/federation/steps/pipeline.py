"""The steps that a run takes, or that a request asks for, in their one order."""

from collections.abc import Sequence
from functools import cache

from flwr.app import RecordDict
from pydantic import ValidationError

from fedocr.core.registry import load_class
from fedocr.core.spec import Layout
from fedocr.federation.steps.base import Carrier, Step, Turn
from fedocr.federation.steps.options import StepOptions
from fedocr.federation.wire.messages import Invalid, Request


@cache
def registered() -> dict[str, type[Step]]:
    """By the setting that switches each on."""
    return {
        name: load_class(__package__, str(field.json_schema_extra["step"]))
        for name, field in StepOptions.model_fields.items()
        if isinstance(field.json_schema_extra, dict)
    }


def planned_steps(options: StepOptions) -> Sequence[Step]:
    is_on = {name for name, value in options if value != StepOptions.model_fields[name].default}
    return _checked([step.planned(options) for name, step in registered().items() if name in is_on])


def asked_turn(content: RecordDict, layout: Layout) -> Turn:
    request = Request.parse(content, layout.size)
    try:
        asked = [step.asked(request.steps, content) for step in registered().values()]
    except ValidationError as error:
        name = "".join(map(str, error.errors()[0]["loc"][:1])) or error.title.lower()
        raise Invalid(f"its {name} is missing or out of bounds") from error
    return Turn(request, layout, _checked([step for step in asked if step is not None]))


def _checked(steps: list[Step]) -> Sequence[Step]:
    for step, following in zip(steps, steps[1:], strict=False):
        if isinstance(step, Carrier):
            raise Invalid(f"{type(following).__name__} cannot follow {type(step).__name__}")
    return tuple(steps)
