"""Who gets what from the public port."""

import shutil
import ssl
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest
from deploy.federation import Federation
from flwr.app import ConfigRecord, Message, RecordDict

from fedocr.deploy.common import flower_internals as flower
from fedocr.deploy.common import keys
from fedocr.deploy.common.bundle import Bundle
from fedocr.deploy.common.flower_internals import control, fleet
from fedocr.deploy.server.certificates import Certificates
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.gateway import ROUTES
from fedocr.deploy.server.grid import SiteGrid
from fedocr.deploy.server.link import Link


@pytest.fixture(scope="module")
def server(federation):
    for name in ("known", "slow", "fast"):
        federation.add_site(name)
    return federation.serve("--max-request-mb", 1)


def connect(federation, kind, key=None, port=None):
    signers = [flower.NodeAuthHttpInterceptor(key, key.public_key())] if key else []
    authority = (federation.folder / "certificates/ca.crt").read_text()
    return flower.connect(kind, f"127.0.0.1:{port or federation.port}", authority, signers)


def status_of(call, request):
    with pytest.raises(httpx.HTTPStatusError) as caught:
        call(request)
    return caught.value.response.status_code


def activation(key):
    public = keys.wire_form(keys.public_text(key.public_key()))
    return fleet.ActivateNodeRequest(public_key=public, heartbeat_interval=300)


def joined(federation, name):
    """A new site's connection and node, for a test to play by hand."""
    federation.add_site(name, lines=0)
    key = Bundle.load(federation.path / f"{name}.bundle").private_key
    link, end = Link(ServerFolder(federation.folder)), time.monotonic() + 60
    while activation(key).public_key not in link.nodes():
        assert time.monotonic() < end
        time.sleep(0.1)
    site = connect(federation, flower.FleetHttpClient, key)
    return site, flower.Node(node_id=site.ActivateNode(activation(key)).node_id), key


def pull(site, node):
    while not (found := site.PullMessages(fleet.PullMessagesRequest(node=node))).messages_list:
        time.sleep(0.05)
    return found


def test_only_the_gateway_and_the_superlink_listen_and_on_loopback(federation, server):
    parent = psutil.Process(server.pid)
    sockets = [c for p in (parent, *parent.children(True)) for c in p.net_connections()]
    assert {tuple(c.laddr) for c in sockets if c.status == "LISTEN"} == {
        ("127.0.0.1", federation.port),
        ("127.0.0.1", federation.link_port),
    }


def test_no_key_and_an_unknown_key_get_nothing(federation, server):
    context = ssl.create_default_context(cafile=federation.folder / "certificates/ca.crt")
    with httpx.Client(verify=context, trust_env=False) as bare:
        answers = {bare.post(f"https://127.0.0.1:{federation.port}{r}").status_code for r in ROUTES}
    assert answers == {401}
    key = keys.new_key()
    stranger = connect(federation, flower.FleetHttpClient, key)
    assert status_of(stranger.ActivateNode, activation(key)) == 401
    assert status_of(stranger.PullObject, flower.objects.PullObjectRequest()) == 401
    assert status_of(stranger.PushMessages, fleet.PushMessagesRequest()) == 401


def test_not_even_a_site_can_register_a_node_or_submit_a_run(federation, server):
    key = Bundle.load(federation.path / "known.bundle").private_key
    operator = connect(federation, flower.ControlHttpClient, key)
    assert status_of(operator.StartRun, control.StartRunRequest()) == 404
    assert status_of(operator.RegisterNode, control.RegisterNodeRequest()) == 404
    site = connect(federation, flower.FleetHttpClient, key)
    assert status_of(site.RegisterNode, fleet.RegisterNodeFleetRequest()) == 404
    executor = connect(federation, flower.RuntimeHttpClient, key)
    assert status_of(executor.AcquireTask, flower.runtime.AcquireTaskRequest()) == 404


def test_a_large_request_is_refused(federation, server):
    key = Bundle.load(federation.path / "known.bundle").private_key
    site = connect(federation, flower.FleetHttpClient, key)
    request = flower.objects.PushObjectRequest(object_content=bytes(20 * 2**20))
    assert status_of(site.PushObject, request) == 413


def test_a_revoked_site_is_shut_out_in_the_middle_of_a_round(federation, server):
    site, node, key = joined(federation, "gone")
    folder = ServerFolder(federation.folder)
    with Link(folder).open_run() as channel, ThreadPoolExecutor() as pool:
        grid = SiteGrid(channel, folder, "0" * 64, 1, 60, 120)
        grid.roll_call()
        request = Message(RecordDict(), node.node_id, "train", group_id="1")
        replies = pool.submit(grid.send_and_receive, [request], timeout=120)
        part = pull(site, node).message_object_trees[0].object_id
        federation.command("server", "revoke", "gone")
        wanted = flower.objects.PullObjectRequest(node=node, run_id=grid.run.run_id, object_id=part)
        assert status_of(site.PullObject, wanted) == 403
        assert status_of(site.PushMessages, fleet.PushMessagesRequest(node=node)) == 403
        assert [reply.error.reason for reply in replies.result()] == ["it has been revoked"]

    # The SuperLink forgets it too, which is what counts behind another proxy.
    server.until(lambda: activation(key).public_key not in Link(folder).nodes())
    direct = connect(federation, flower.FleetHttpClient, key, federation.link_port)
    assert status_of(direct.PullMessages, fleet.PullMessagesRequest(node=node)) == 401
    federation.add_site("known2")
    federation.command("server", "revoke", "known2")
    assert "has revoked this site's key" in federation.client("known2").ends(2)


def test_the_deadline_holds_when_a_site_dies_while_uploading(federation, server):
    site, node, _ = joined(federation, "dying")
    folder = ServerFolder(federation.folder)
    with Link(folder).open_run() as channel:
        grid = SiteGrid(channel, folder, "0" * 64, 1, 60, 120)
        grid.roll_call()
        request = Message(RecordDict(), node.node_id, "train", group_id="1")
        with ThreadPoolExecutor() as pool:
            replies = pool.submit(grid.send_and_receive, [request], timeout=4)
            pull(site, node)
            upload = flower.Upload(Message(RecordDict({"x": ConfigRecord()}), reply_to=request))
            header_only = fleet.PushMessagesRequest(
                node=node, messages_list=[upload.header], message_object_trees=[upload.tree]
            )
            assert site.PushMessages(header_only).objects_to_push
            assert replies.result(timeout=100) == []


@pytest.mark.parametrize(
    ("name", "seconds", "words"),
    [("slow", -3600, "60 minutes behind"), ("fast", 600, "10 minutes ahead of")],
)
def test_a_wrong_clock_is_explained(federation, server, name, seconds, words):
    shifted = (
        "import datetime as d, fedocr.cli, flwr.supernode.node_auth_http_interceptor as m; "
        f"m.now = lambda: d.datetime.now(d.UTC) + d.timedelta(seconds={seconds}); fedocr.cli.main()"
    )
    federation.client(name, program=(sys.executable, "-c", shifted)).says(words).kill()


def test_another_servers_certificate_is_explained(federation, server, template, tmp_path):
    with Federation(template, tmp_path) as other:
        shutil.copy(federation.folder / "server.toml", other.folder)
        Certificates(other.folder / "certificates").create_authority()
        other.add_site("lost")
        other.client("lost").says("is not from the server that made this bundle")


def test_one_server_at_a_time(federation, server):
    assert "already running" in federation.command("server", "start", status=2)
