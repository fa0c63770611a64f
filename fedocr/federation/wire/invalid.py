"""The error that every parser of a message raises."""


class Invalid(Exception):
    """A message that breaks the protocol. The text holds nothing of a client's data."""
