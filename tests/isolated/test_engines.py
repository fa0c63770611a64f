"""Both engines and a deployment as real processes, on a network with nowhere else to go."""

import json
import os
import shutil
import signal
import sys
import sysconfig
import time
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from deploy.federation import FEDOCR, QUICK, Federation, make_template
from isolated.namespace import kill, space

import fedocr
from fedocr.runtime.modelfile import ModelFile

RAY = f"{sysconfig.get_path('scripts')}/ray"
HEAD = "127.0.0.2:6379"


def simulate(namespace, settings, *more):
    flags = [word for k, v in settings.items() for word in (f"--{k.replace('_', '-')}", v)]
    return namespace.spawn(*FEDOCR, "simulate", *flags, *more)


def outcome(out):
    summary = json.loads((out / "summary.json").read_text())
    weights = ModelFile.load(out / "model.fedocr").weights
    return weights.tobytes(), summary["bytes_up"], summary["bytes_down"]


def rounds_done(out):
    return (out / "rounds.jsonl").read_text().count("\n") if (out / "rounds.jsonl").exists() else 0


def test_the_trace_shows_an_address_that_is_tried(namespace):
    namespace.spawn("ip", "address", "add", "192.0.2.1", "dev", "lo", traced=False).ends()
    code = "import socket; socket.socket().connect_ex(('192.0.2.1', 80))"
    namespace.spawn(sys.executable, "-c", code).ends()
    assert not namespace.leftovers() and namespace.calls_out() == {("192.0.2.1", 80)}


def test_ray_gives_the_local_result_and_neither_calls_out_or_lingers(namespace, onward, tmp_path):
    onward |= {"split": "feature", "dropout": 0.1, "faulty_clients": 1, "fault": "labels"}
    simulate(namespace, onward, "--secure-aggregation", "--out", "local").ends()
    assert not namespace.leftovers() and not namespace.addresses()
    simulate(namespace, onward, "--secure-aggregation", "--engine", "ray", "--out", "ray").ends()
    assert outcome(tmp_path / "ray") == outcome(tmp_path / "local")
    assert not namespace.leftovers()
    assert namespace.addresses() and not namespace.calls_out()


def test_a_failed_or_killed_run_on_ray_says_so_and_leaves_nothing(namespace, onward, tmp_path):
    onward |= {"engine": "ray", "workers": 1, "faulty_clients": 4, "fault": "nan"}
    assert "missed the quorum" in simulate(namespace, onward, "--out", "failed").ends(status=1)
    assert not namespace.leftovers()
    onward |= {"rounds": 1000, "faulty_clients": 1}
    run = simulate(namespace, onward, "--out", "killed")
    run.until(lambda: rounds_done(tmp_path / "killed"))
    workers = [p for p in namespace.processes() if p.name().startswith("ray::")]
    assert workers and {worker.nice() for worker in workers} == {os.nice(0)}
    run.kill()
    run.ends(-signal.SIGKILL)
    assert not namespace.leftovers()


@pytest.fixture
def cluster(namespace, tmp_path):
    """Two nodes of one CPU, which see an empty `driver` folder. Gives a node's processes."""
    (tmp_path / "driver").mkdir()
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    hidden = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none driver && exec "$@"', "sh")
    start = (*hidden, RAY, "start", "--block", "--num-cpus=1", "--object-store-memory=100000000")
    mounts = {}
    with TemporaryDirectory(ignore_cleanup_errors=True) as short:  # A socket's path has a limit.
        nodes = {
            "head": ("127.0.0.2", "--head", "--include-dashboard=false", f"--temp-dir={short}"),
            "second": ("127.0.0.3", f"--address={HEAD}"),
        }
        for name, flags in nodes.items():
            node = namespace.spawn(
                *start, "--node-ip-address", *flags, traced=False, RAY_USAGE_STATS_ENABLED="0"
            )
            mounts[name] = space(node.says("Ray runtime started"), "mnt")
        yield lambda name: namespace.processes(mnt=mounts[name])
        kill(namespace.processes())


def test_two_nodes_share_no_disk_and_the_run_survives_losses(
    namespace, cluster, onward, digit_lines, tmp_path
):
    lines = shutil.copytree(digit_lines, tmp_path / "driver/lines")
    onward |= {"data": lines / "train.csv", "rounds": 70, "compression": "topk"}
    fedocr.simulate(**onward, out=tmp_path / "local")
    out = tmp_path / "driver/run"

    def workers(node):
        return [p for p in cluster(node) if p.name().startswith("ray::Client")]

    run = simulate(namespace, onward, "--ray-address", HEAD, "--out", out).says("2 Ray workers")
    # Held still, or one worker may finish all the rounds before the other has started.
    run.until(lambda: rounds_done(out)).send_signal(signal.SIGSTOP)
    run.until(lambda: workers("head") and workers("second")).send_signal(signal.SIGCONT)
    done = rounds_done(out)
    run.until(lambda: rounds_done(out) > done)
    kill(workers("head"))
    run.says("Lost a Ray worker")
    # The node's object store goes first, while its worker still answers.
    done = rounds_done(out)
    run.until(lambda: rounds_done(out) > done)
    kill([p for p in cluster("second") if p.name() == "raylet"])
    time.sleep(1)
    kill(cluster("second"))
    assert run.ends().count("Lost a Ray worker") >= 2
    assert outcome(out) == outcome(tmp_path / "local")
    assert not workers("head") and cluster("head")
    assert not namespace.calls_out()


@pytest.mark.parametrize(("address", "cause"), [(HEAD, "nothing answers"), ("x", "HOST:PORT")])
def test_a_wrong_address_is_refused_before_anything_is_written(namespace, onward, address, cause):
    assert cause in simulate(namespace, onward, "--ray-address", address, "--out", "run").ends(2)
    assert not (namespace.path / "run").exists()


def test_a_deployment_compresses_and_tries_only_its_own_ports(namespace, tmp_path_factory):
    federation = Federation(make_template(tmp_path_factory), namespace.path)
    federation.add_site("attic")
    server = namespace.spawn(*FEDOCR, "server", "start").says("Listening")
    client = namespace.spawn(*FEDOCR, "client", "start", "attic.bundle", "--data", "attic")
    flags = ("--rounds", 2, "--compression", "topk", "--out", "run")
    namespace.spawn(*FEDOCR, "server", "run", *QUICK, *flags).ends()
    for process in (client, server):
        process.terminate()
        process.wait()
    assert not namespace.leftovers()
    assert namespace.addresses() == {
        ("127.0.0.1", port) for port in (federation.port, federation.link_port)
    }
    size = ModelFile.load(namespace.path / "run/model.fedocr").weights.nbytes
    sent = [e["bytes"] for e in federation.json_lines("attic.site/audit.jsonl") if e["trained"]]
    assert len(sent) == 2 and np.max(sent) < size / 20
    assert all(record["counted"] for record in federation.json_lines("run/rounds.jsonl"))
