"""`fedocr server status`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import httpx

from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.link import Link, last_contact


def server_status(folder: ServerFolder) -> dict[str, Any]:
    try:
        nodes, running = Link(folder).nodes(), True
    except httpx.HTTPError:
        nodes, running = {}, False
    contacts, sites = folder.read_record("contacts").get("sites", {}), {}
    for site in folder.sites():  # A name that was given again hides its revoked key.
        live = last_contact(nodes[site.wire_key]) if site.wire_key in nodes else None
        heard = live or contacts.get(site.name)
        sites[site.name] = {
            "name": site.name,
            "state": "revoked" if site.revoked else "online" if live else "offline",
            "last_contact": heard and datetime.fromtimestamp(int(heard), UTC).isoformat(),
        }
    return {
        "running": running,
        "address": folder.addresses.public,
        "sites": list(sites.values()),
        "run": _latest_run(folder),
    }


def _latest_run(folder: ServerFolder) -> dict[str, Any] | None:
    if not (run := folder.read_record("run")):
        return None
    history = Path(run["out"], "rounds.jsonl")
    if run["state"] == "running" and not folder.is_running("run"):
        run["state"] = "stopped"
    return run | {"round": history.read_bytes().count(b"\n") if history.exists() else 0}
