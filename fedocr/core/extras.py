"""How to add an extra. fedocr comes from no index, so that depends on where this copy came from."""

import json
import shlex
from contextlib import suppress
from typing import Any


def how_to_install(extra: str) -> str:
    """A sentence for an error message."""
    origin = _origin()
    if vcs := origin.get("vcs_info"):
        address = origin["url"].replace("file:///", "file://localhost/")  # pip 23 needs a host.
        url = f"{vcs['vcs']}+{address}@{vcs['commit_id']}"
    elif "archive_info" in origin:
        url = origin["url"]
    else:
        return f"In fedocr's folder, run: pip install '.[{extra}]'"
    return f"Run: pip install {shlex.quote(f'fedocr[{extra}] @ {url}')}"


def _origin() -> dict[str, Any]:
    """What the installer recorded (PEP 610)."""
    from importlib import metadata  # Slow to import, and only an error needs it.

    with suppress(metadata.PackageNotFoundError, ValueError):
        return json.loads(metadata.distribution("fedocr").read_text("direct_url.json") or "{}")
    return {}
