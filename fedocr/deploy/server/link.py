"""The SuperLink as its operator reaches it, on loopback: its nodes, and a run of our own."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import httpx

from fedocr.core.errors import RunError
from fedocr.deploy.common import flower_internals as flower
from fedocr.deploy.common.flower_internals import control, runtime
from fedocr.deploy.server.certificates import LOOPBACK
from fedocr.deploy.server.folder import ServerFolder

HEARTBEAT_SECONDS = 10
_APP = {
    "pyproject.toml": b"""\
[project]
name = "fedocr-run"
version = "1.0.0"
[tool.flwr.app]
publisher = "fedocr"
[tool.flwr.app.components]
serverapp = "app:server"
clientapp = "app:client"
""",
    "app.py": b"""\
from fedocr.deploy import flower_app
server, client = flower_app.server, flower_app.client
""",
}
"""Flower wants an app with each run. `fedocr client` never fetches it; a stock SuperNode does."""

Channel = tuple[flower.RuntimeHttpClient, flower.Run]


class Link:
    """Its methods raise httpx.HTTPError while the SuperLink is away."""

    def __init__(self, folder: ServerFolder) -> None:
        self.folder = folder
        self.address = f"{LOOPBACK}:{folder.addresses.link_port}"
        self._control = self._connect(flower.ControlHttpClient)

    def _connect(self, kind: type[flower.Client], *signers: Any) -> flower.Client:
        authority = self.folder.certificates.authority.read_text()
        # A connection that the SuperLink closes as idle just as it is used would look like a crash.
        limits = httpx.Limits(keepalive_expiry=2)
        return flower.connect(kind, self.address, authority, signers, limits=limits)

    def nodes(self) -> dict[bytes, flower.NodeInfo]:
        """By public key."""
        found = self._control.ListNodes(control.ListNodesRequest()).nodes_info
        return {node.public_key: node for node in found if node.status != "unregistered"}

    def is_up(self) -> bool:
        try:
            self.nodes()
        except httpx.HTTPError:
            return False
        return True

    def admit_sites(self) -> dict[bytes, flower.NodeInfo]:
        """Make the SuperLink's nodes those of sites.json, which is the only lasting record."""
        nodes, wanted = self.nodes(), {site.wire_key for site in self.folder.active_sites()}
        for key in nodes.keys() - wanted:
            self._control.UnregisterNode(control.UnregisterNodeRequest(node_id=nodes[key].node_id))
        for key in wanted - nodes.keys():
            self._control.RegisterNode(control.RegisterNodeRequest(public_key=key))
        return nodes

    @contextmanager
    def open_run(self) -> Iterator[Channel]:
        """Start a Flower run whose ServerApp is this process."""
        client = self._connect(flower.RuntimeHttpClient, flower.token_signer(self._claim_run()))
        ended, outcome = threading.Event(), "failed"

        def beat() -> None:
            while not ended.wait(HEARTBEAT_SECONDS):
                with suppress(httpx.HTTPError, RuntimeError):  # The rounds notice it themselves.
                    client.SendTaskHeartbeat(runtime.SendTaskHeartbeatRequest())

        try:
            run = flower.run_from_proto(client.PullTaskInput(runtime.PullTaskInputRequest()).run)
            flower.assume_identity(run.run_id, flower.SUPERLINK_NODE_ID)
            threading.Thread(target=beat, daemon=True).start()
            yield client, run
            outcome = "completed"
        finally:
            ended.set()
            with client, suppress(httpx.HTTPError):
                client.PushTaskOutput(runtime.PushTaskOutputRequest(sub_status=outcome))

    def _claim_run(self) -> str:
        content = flower.build_app(_APP)
        app = flower.Fab(hash_str=hashlib.sha256(content).hexdigest(), content=content)
        signer = flower.executor_signer(self.folder.link_secret.read_bytes())
        with self._connect(flower.RuntimeHttpClient, signer) as executor:
            for _ in range(5):  # With --allow-flwr-run, Flower's executor may get there first.
                self._stop_runs(app.hash_str)
                self._control.StartRun(control.StartRunRequest(fab=app))
                request = runtime.AcquireTaskRequest(agentapp_fab_hashes=[app.hash_str])
                if token := executor.AcquireTask(request).token:
                    return token
        raise RunError("another Flower executor takes every run. Stop it, and try again.")

    def _stop_runs(self, app_hash: str) -> None:
        """A killed `server run` leaves its requests queued for the sites."""
        for run_id, run in self._control.ListRuns(control.ListRunsRequest()).run_dict.items():
            if run.fab_hash == app_hash and run.status.status != "finished":
                self._control.StopRun(control.StopRunRequest(run_id=run_id))


def last_contact(node: flower.NodeInfo) -> float | None:
    """When a connected node last sent its heartbeat."""
    if node.status != "online":
        return None
    return node.online_until - flower.HEARTBEAT_PATIENCE * node.heartbeat_interval
