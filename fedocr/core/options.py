"""The base of every group of settings."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def taken_from(cls, source: BaseModel, **others: Any) -> Self:
        """These fields of a larger group. One that is still open there fails, unless it may be."""
        found = {name: value for name, value in source if name in cls.model_fields}
        return cls(**(found | others))


def option(default: Any, text: str, **bounds: Any) -> Any:
    return Field(default, description=text, **bounds)
