"""The folder server/ with Flower's own programs: `flwr run`, and a stock SuperNode."""

import os
import sysconfig
from pathlib import Path

from deploy.federation import free_ports

import fedocr  # noqa: F401 (it switches off the calls that Flower makes home)

APP = Path(__file__).parents[2] / "server"


def test_flwr_run_trains_with_a_fedocr_client_and_a_stock_supernode(federation):
    federation.add_site("own")
    federation.command("client", "keygen", "--out", "stock.key")
    federation.add_site("stock", "--public-key", "stock.key.pub")
    server = federation.serve("--allow-flwr-run")
    scripts = sysconfig.get_path("scripts")
    environment = os.environ | {
        "PATH": os.pathsep.join([scripts, os.environ["PATH"]]),
        "FLWR_HOME": str(federation.folder / "flower"),
        "NO_PROXY": "127.0.0.1",
    }
    federation.client("own")
    federation.spawn(
        *("--superlink", f"127.0.0.1:{federation.port}"),
        *("--host", "127.0.0.1", "--port", *free_ports(1)),
        *("--root-certificates", federation.folder / "certificates/ca.crt"),
        *("--auth-supernode-private-key", "stock.key"),
        *("--node-config", 'bundle="stock.bundle" data="stock/labels.csv"'),
        program=[f"{scripts}/flower-supernode"],
        env=environment | {"FLWR_HOME": str(federation.path / "stock-home")},
    )
    server.says("stock connected")
    (federation.folder / "quick.toml").write_text(
        "rounds = 1\nwarm_start_steps = 0\nlocal_steps = 2\nquorum = 2\n"
    )
    config = ("--run-config", 'recipe="quick.toml" out="run"')
    flwr = federation.spawn(
        "run", APP, "--stream", *config, program=[f"{scripts}/flwr"], env=environment
    )
    flwr.ends()

    (record,) = federation.json_lines("fedocr-server/run/rounds.jsonl")
    assert record["participants"] == ["own", "stock"]
    assert (federation.folder / "run/report.html").exists()
    for site in ("own", "stock"):
        assert (federation.path / f"{site}.site/model.fedocr").exists()
