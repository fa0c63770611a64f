"""The `fedocr` command. Commands import what they need when they run, so `--help` is instant."""

import io
import os
import pkgutil
import stat
import sys
from importlib import import_module

from fedocr.cli.app import app
from fedocr.core.errors import RunError, UserError
from fedocr.core.extras import how_to_install
from fedocr.core.files import NO_ROOM
from fedocr.core.terminal import note

READING_COMMANDS = ("read", "evaluate", "info", "watch")
TRAIN_EXTRA = {
    "tensorflow",
    "keras",
    "tensorflow_model_optimization",
    "dp_accounting",
    "matplotlib",
    "jinja2",
    "fontTools",
    "lmdb",
}


def main() -> None:
    # The other commands' flags need Pydantic, whose import would be a fifth of a read.
    wanted = [name for name in sys.argv[1:2] if name in READING_COMMANDS]
    for name in wanted or [module.name for module in pkgutil.iter_modules(__path__)]:
        import_module(f"{__name__}.{name}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="fedocr")
        finally:
            if sys.stdout:
                sys.stdout.flush()  # At exit it would be too late to report a failure.
    except UserError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] not in TRAIN_EXTRA:
            raise
        if error.name == "matplotlib":  # A device can draw without TensorFlow.
            _fail("this needs matplotlib. Run pip install matplotlib.", 2)
        _fail(f"this needs {error.name}, from the extra [train]. {how_to_install('train')}", 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        if error.errno in NO_ROOM:
            _fail(f"{error.filename or _full_place()}: {error.strerror}. Make room there.", 2)
        if error.filename is None:
            raise
        _fail(f"{error.filename}: {error.strerror}", 2)


def _full_place() -> str:
    """Writes to named files name them, which leaves these two."""
    import tempfile

    out = sys.stdout.fileno()
    try:
        sys.stdout.flush()
        os.write(out, b"")
        is_full = stat.S_ISREG(os.fstat(out).st_mode) and not os.fstatvfs(out).f_bavail
    except OSError:
        is_full = True
    if not is_full:
        return f"a temporary file in {tempfile.gettempdir()}"
    os.dup2(os.open(os.devnull, os.O_WRONLY), out)
    return "standard output"


def _fail(message: str, status: int) -> None:
    note(f"error: {message}")
    sys.exit(status)
