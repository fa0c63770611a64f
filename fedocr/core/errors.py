"""The failures that reach a user as a message, without a traceback."""


class UserError(Exception):
    """Bad input. The message names the cause and the cure; the command exits 2."""


class RunError(Exception):
    """Valid work that could not finish, such as a run without a quorum; the command exits 1."""


class StopTraining(Exception):
    """Raised by a round to end the run early, with the model as it stands."""
